/* A laminate of several energies at one point: the least mean energy over the layers' strains,
 * which differ by a (x) n and have the point's strain as their mean.
 *
 * Macros: DIM; STRAINS; ENTRIES, the most that a layer's `second` writes. The normal and the layers'
 * fractions follow the strain in z, unless the parameters have them. With a zero normal all layers
 * have the same strain.
 */
#define MOST_ITERATIONS 50
/* The last step is applied to the results, so this is about their error. */
#define SQUARED_STEP 1e-17
/* A step may take this share of a layer's volume. */
#define SQUEEZE 0.8

typedef struct {
  kernel *first, *second;
  const double *parameters;
  const int32_t *slots;
  intptr_t size, needs_positive_volume;
} Law;

typedef struct { intptr_t count; const Law *laws; const double *data; } Laminate;

typedef struct {
  const Law *law;
  vec fraction, jump[DIM], step[DIM], z[STRAINS], out[STRAINS + 1], entries[ENTRIES + 1];
  vec rows[DIM][STRAINS], compliance[DIM][DIM]; /* n . A, and the inverse of n . A . n */
} Layer;

INLINE vec modulus(const Layer *layer, int a, int b) {
  const int size = layer->law->size;
  return layer->entries[a < size && b < size ? 1 + layer->law->slots[a * size + b] : 0];
}

static void invert(vec (*m)[DIM], vec (*out)[DIM]) {
  const vec scale = 1 / determinant(m[0], 1);
#define M(i, k) m[(i) % DIM][(k) % DIM]
  FOR(i, DIM) FOR(k, DIM)
    out[k][i] = scale * (DIM == 2 ? (i == k ? 1.0 : -1.0) * M(i + 1, k + 1)
                                  : M(i + 1, k + 1) * M(i + 2, k + 2) - M(i + 1, k + 2) * M(i + 2, k + 1));
}

static void respond(Layer *layer, const vec *z, intptr_t stride, const vec *n, vec *traction) {
  const Law *law = layer->law;
  FOR(k, STRAINS) {
    const vec strain = z[k * stride] + (k < DIM * DIM ? layer->jump[k % DIM] * n[k / DIM] : splat(0));
    layer->z[k] = blend(layer->fraction > splat(0), strain, splat(k < DIM * DIM && k % (DIM + 1) == 0));
    layer->out[k + 1] = splat(0);
  }
  law->first(layer->z, splat(1), law->parameters, layer->out, 1);
  law->second(layer->z, splat(1), law->parameters, layer->entries + 1, 1);
  vec acoustic[DIM][DIM] = {0}, length = {0}, trace = {0};
  FOR(i, DIM) {
    length += n[i] * n[i], traction[i] = splat(0);
    FOR(b, STRAINS) layer->rows[i][b] = splat(0);
    FOR(J, DIM) {
      traction[i] += layer->out[1 + J * DIM + i] * n[J];
      FOR(b, law->size) layer->rows[i][b] += n[J] * modulus(layer, J * DIM + i, b);
    }
    FOR(k, DIM) FOR(L, DIM) acoustic[i][k] += layer->rows[i][L * DIM + k] * n[L];
    trace += acoustic[i][i];
  }
  /* The trace keeps a layer solvable that has no stiffness in shear. */
  FOR(i, DIM) acoustic[i][i] += blend(length == splat(0), splat(1), 1e-14 * trace);
  invert(acoustic, layer->compliance);
}

/* Newton's method for equal tractions. Returns the number of layers that are present. `stiffness`
 * is the inverse of their mean compliance, and `failed` is NaN in lanes without a solution. */
static int balance(const Laminate *laminate, const vec *z, intptr_t stride, Layer *layers,
                   vec (*stiffness)[DIM], vec *failed) {
#define DATA(k) (laminate->data ? splat(laminate->data[k]) : z[(STRAINS + (k)) * stride])
  vec n[DIM];
  int count = 0;
  FOR(i, DIM) n[i] = DATA(i);
  FOR(k, laminate->count) {
    const vec fraction = DATA(DIM + k);
    int is_present = 0;
    FOR(l, LANES) is_present |= fraction[l] > 0;
    if (!is_present) continue;
    Layer *layer = layers + count++;
    layer->law = laminate->laws + k, layer->fraction = fraction, layer->entries[0] = splat(0);
    FOR(i, DIM) layer->jump[i] = splat(0);
  }
  FOR(iteration, MOST_ITERATIONS) {
    vec tractions[laminate->count][DIM], mean[DIM][DIM] = {0}, load[DIM] = {0}, common[DIM] = {0};
    FOR(k, count) {
      respond(layers + k, z, stride, n, tractions[k]);
      FOR(i, DIM) FOR(j, DIM) {
        const vec share = layers[k].fraction * layers[k].compliance[i][j];
        mean[i][j] += share, load[i] += share * tractions[k][j];
      }
    }
    invert(mean, stiffness);
    FOR(i, DIM) FOR(j, DIM) common[i] += stiffness[i][j] * load[j];
    vec squared = {0}, length = splat(1);
    FOR(k, count) {
      Layer *layer = layers + k;
      FOR(i, DIM) {
        layer->step[i] = splat(0);
        FOR(j, DIM) layer->step[i] += layer->compliance[i][j] * (common[j] - tractions[k][j]);
        layer->step[i] = blend(layer->fraction > splat(0), layer->step[i], splat(0));
        squared += layer->fraction * layer->step[i] * layer->step[i];
      }
      if (!layer->law->needs_positive_volume) continue;
      /* det F is linear in the jump. */
      vec moved[DIM * DIM];
      FOR(a, DIM * DIM) moved[a] = layer->z[a] + layer->step[a % DIM] * n[a / DIM];
      const vec volume = determinant(layer->z, 1), loss = volume - determinant(moved, 1);
      length = blend(length * loss > SQUEEZE * volume, SQUEEZE * volume / loss, length);
    }
    *failed = blend(squared <= splat(SQUARED_STEP), splat(0), splat(NAN));
    int goes_on = 0;
    FOR(l, LANES) goes_on |= squared[l] > SQUARED_STEP;
    if (!goes_on) break;
    FOR(k, count) FOR(i, DIM) layers[k].jump[i] += length * layers[k].step[i];
  }
  return count;
}

void first(const vec *z, vec weight, const double *p, vec *out, intptr_t stride) {
  const Laminate *laminate = (const void *)p;
  Layer layers[laminate->count];
  vec stiffness[DIM][DIM], failed;
  const int count = balance(laminate, z, stride, layers, stiffness, &failed);
  FOR(a, STRAINS + 1) {
    vec sum = failed;
    FOR(k, count) {
      vec value = layers[k].out[a];
      if (a) FOR(i, DIM) value += layers[k].rows[i][a - 1] * layers[k].step[i];
      sum += layers[k].fraction * value;
    }
    out[a * stride] = weight * sum;
  }
}

/* The lower triangle, by rows. */
void second(const vec *z, vec weight, const double *p, vec *out, intptr_t stride) {
  const Laminate *laminate = (const void *)p;
  Layer layers[laminate->count];
  vec stiffness[DIM][DIM], failed, yields[laminate->count][DIM][STRAINS], mean[DIM][STRAINS] = {0};
  const int count = balance(laminate, z, stride, layers, stiffness, &failed);
  FOR(k, count) FOR(i, DIM) FOR(a, STRAINS) {
    yields[k][i][a] = splat(0);
    FOR(j, DIM) yields[k][i][a] += layers[k].compliance[i][j] * layers[k].rows[j][a];
    mean[i][a] += layers[k].fraction * yields[k][i][a];
  }
  FOR(a, STRAINS) {
    vec traction[DIM] = {0};
    FOR(i, DIM) FOR(j, DIM) traction[i] += stiffness[i][j] * mean[j][a];
    FOR(b, a + 1) {
      vec sum = failed;
      FOR(i, DIM) sum += traction[i] * mean[i][b];
      FOR(k, count) {
        vec value = modulus(layers + k, a, b);
        FOR(i, DIM) value -= layers[k].rows[i][a] * yields[k][i][b];
        sum += layers[k].fraction * value;
      }
      *out = weight * sum, out += stride;
    }
  }
}
