/* The energy sum of weight Psi(offset + Y y) over a few cubature points, for LANES states y at once.
 *
 * Macros: DIM; STRAINS, the rows of Y. Its `width` columns are a multiple of BLOCK: first the
 * fluctuation's modes, then the macro strain, then zeros.
 */
#define BLOCK (LANES == 8 ? 8 : 4)


typedef struct {
  kernel *first, *second;
  const double *parameters;
  const int32_t *slots;
  intptr_t size;
} Phase;

typedef struct {
  intptr_t num_points, modes, used, width;
  const Phase *phases; /* one for each point */
  const double *weights, *operators, *transposed; /* Y as [point][row][column], and transposed */
} Rule;

static void load(const double *rows, intptr_t count, intptr_t start, int length, int width, vec *out) {
  FOR(k, width) FOR(l, LANES)
    out[k][l] = k < length ? rows[(start + (start + l < count ? l : 0)) * length + k] : 0;
}

static void micro_strain(const Rule *rule, intptr_t point, const vec *y, vec *z) {
  const double *Y = rule->transposed + point * rule->width * STRAINS;
  for (int row = 0; row < STRAINS; row += DIM * DIM) {
    vec sums[DIM * DIM];
    UNROLLED(k, DIM * DIM) sums[k] = splat(row == 0 && k % (DIM + 1) == 0);
    FOR(c, rule->used) UNROLLED(k, DIM * DIM) if (row + k < STRAINS) sums[k] += Y[c * STRAINS + row + k] * y[c];
    UNROLLED(k, DIM * DIM) if (row + k < STRAINS) z[row + k] = sums[k];
  }
}

/* For each row of `states`: the energy, which is NaN where det F <= 0, and its gradient. */
void gradient(const Rule *rule, const double *states, intptr_t count, double *energies, double *gradients) {
  const int width = rule->width, used = rule->used;
  vec y[width], sums[width], z[STRAINS], out[STRAINS + 1];
  for (intptr_t start = 0; start < count; start += LANES) {
    load(states, count, start, used, width, y);
    vec energy = {0};
    memset(sums, 0, sizeof sums);
    FOR(point, rule->num_points) {
      const Phase *phase = rule->phases + point;
      const double *Y = rule->operators + (intptr_t)point * STRAINS * width;
      micro_strain(rule, point, y, z);
      phase->first(z, splat(rule->weights[point]), phase->parameters, out, 1);
      energy += blend(determinant(z, 1) > splat(0), out[0], splat(NAN));
      for (int c = 0; c < width; c += BLOCK) {
        vec block[BLOCK];
        UNROLLED(k, BLOCK) block[k] = sums[c + k];
        FOR(a, phase->size) UNROLLED(k, BLOCK) block[k] += Y[a * width + c + k] * out[a + 1];
        UNROLLED(k, BLOCK) sums[c + k] = block[k];
      }
    }
    FOR(l, LANES) if (start + l < count) {
      energies[start + l] = energy[l];
      FOR(k, used) gradients[(start + l) * used + k] = sums[k][l];
    }
  }
}

/* Adds Y^T A Y of one point to the lower triangle of H. entries[-1] is zero. */
static void add_hessian(const Rule *rule, intptr_t point, const vec *entries, vec *H) {
  const int width = rule->width, size = rule->phases[point].size;
  const int32_t *slots = rule->phases[point].slots;
  const double *Y = rule->operators + point * STRAINS * width;
  for (int d = 0; d < width; d += BLOCK) {
    vec half[STRAINS][BLOCK];
    for (int a = 0; a < size; a += DIM) {
      vec sums[DIM][BLOCK] = {0};
      FOR(b, size) UNROLLED(i, DIM) {
        const vec entry = entries[slots[b * size + a + i]];
        UNROLLED(k, BLOCK) sums[i][k] += entry * Y[b * width + d + k];
      }
      UNROLLED(i, DIM) UNROLLED(k, BLOCK) half[a + i][k] = sums[i][k];
    }
    for (int c = d; c < width; c += BLOCK) for (int j = 0; j < BLOCK; j += 2) {
      vec sums[2][BLOCK];
      UNROLLED(i, 2) UNROLLED(k, BLOCK) sums[i][k] = H[(c + k) * width + d + j + i];
      FOR(a, size) UNROLLED(k, BLOCK) UNROLLED(i, 2) sums[i][k] += Y[a * width + c + k] * half[a][j + i];
      UNROLLED(i, 2) UNROLLED(k, BLOCK) H[(c + k) * width + d + j + i] = sums[i][k];
    }
  }
}

/* Eliminates the modes: the Newton step for them, the macro gradient after that step, and the
 * condensed tangent. All are NaN where the modes' stiffness is not positive definite. */
void condense(const Rule *rule, const double *states, const double *gradients, intptr_t count,
              double *steps, double *stresses, double *tangents, vec *H) {
  const int width = rule->width, used = rule->used, modes = rule->modes, macro = used - modes;
  vec y[width], g[width], z[STRAINS], entries[STRAINS * STRAINS + 1], inverse[width], column[width];
  entries[0] = splat(0);
  for (intptr_t start = 0; start < count; start += LANES) {
    load(states, count, start, used, width, y);
    load(gradients, count, start, used, width, g);
    memset(H, 0, sizeof(vec) * width * width);
    FOR(point, rule->num_points) {
      const Phase *phase = rule->phases + point;
      micro_strain(rule, point, y, z);
      phase->second(z, splat(rule->weights[point]), phase->parameters, entries + 1, 1);
      add_hessian(rule, point, entries + 1, H);
    }
    FOR(j, modes) {
      const vec pivot = H[j * width + j];
      inverse[j] = blend(pivot > splat(0), 1 / pivot, splat(NAN));
      for (int i = j + 1; i < used; i++) {
        column[i] = H[i * width + j];
        const vec factor = column[i] * inverse[j];
        g[i] -= factor * g[j];
        for (int k = j + 1; k <= i; k++) H[i * width + k] -= factor * column[k];
      }
    }
    for (int j = modes - 1; j >= 0; j--) {
      for (int i = j + 1; i < modes; i++) g[j] += H[i * width + j] * g[i];
      g[j] *= -inverse[j];
    }
    FOR(l, LANES) if (start + l < count) {
      const intptr_t row = start + l;
      FOR(j, modes) steps[row * modes + j] = g[j][l];
      FOR(i, macro) stresses[row * macro + i] = g[modes + i][l];
      FOR(i, macro) FOR(k, i + 1)
        tangents[(row * macro + i) * macro + k] = tangents[(row * macro + k) * macro + i] =
            H[(modes + i) * width + modes + k][l];
    }
  }
}
