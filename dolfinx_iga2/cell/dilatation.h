/* Mean dilatation for the points of one phase in a batch of cells, as in contract/dilatation.py.
 *
 * Stresses and moduli are weighted. The tangent is the pointwise one, with all entries of its lower
 * triangle, plus slopes (x) forces + forces (x) slopes, which are summed over a cell's points.
 */
#define FF (DIM * DIM)

static _Thread_local struct {
  vec inverse[FF][POINTS], J[POINTS], scale[POINTS], trace[POINTS], mean, per_volume, pressure;
  vec stress[STRAINS + 1][POINTS], slopes[STRAINS][POINTS], forces[STRAINS][POINTS];
  vec nodal_slopes[DIM][POINTS], nodal_forces[DIM][POINTS];
} shared;

INLINE vec root(vec x) {
  vec y;
  if (DIM == 2) FOR(l, LANES) y[l] = sqrt(x[l]);
  else {
    /* A third of the exponent's bits is within 6%, and Halley's method triples the digits. */
    const vec bits = __builtin_convertvector((mask)x, vec) * (1.0 / 3) + (double)(682LL << 52);
    y = (vec)__builtin_convertvector(bits, mask);
    UNROLLED(k, 3) y += y * (x - y * y * y) / (2 * y * y * y + x);
  }
  return y;
}

#define IS_DIAGONAL(k) ((k) % (DIM + 1) == 0)
/* How F changes with the mean volume. */
#define SWELLING(k) (finite ? z[k][q] : splat(IS_DIAGONAL(k)))

static void share_volume(const vec *weights, int finite, vec (*z)[POINTS]) {
  vec volume = {0}, sum = {0}, own[POINTS];
  FOR(q, POINTS) {
    own[q] = splat(-DIM);
    UNROLLED(i, DIM) own[q] += z[i * (DIM + 1)][q];
    if (finite) own[q] = determinant(&z[0][q], POINTS);
    volume += weights[q], sum += weights[q] * own[q];
  }
  shared.per_volume = blend(volume == splat(0), splat(0), 1 / volume);
  const vec mean = sum * shared.per_volume;
  shared.mean = finite ? blend(volume == splat(0), splat(1), mean) : splat(1);
  FOR(q, POINTS) {
    const vec target = blend(weights[q] == splat(0), own[q], mean);
    shared.J[q] = shared.scale[q] = splat(1);
    if (!finite) {
      UNROLLED(k, FF) shared.inverse[k][q] = splat(IS_DIAGONAL(k));
      UNROLLED(i, DIM) z[i * (DIM + 1)][q] += (target - own[q]) * (1.0 / DIM);
      continue;
    }
    const vec per_J = 1 / own[q];
    shared.J[q] = own[q], shared.scale[q] = root(target * per_J);
#define ENTRY_OF_F(i, k) z[(i) % DIM * DIM + (k) % DIM][q]
    UNROLLED(i, DIM) UNROLLED(k, DIM)
      shared.inverse[i * DIM + k][q] = per_J * COFACTOR(ENTRY_OF_F, i, k);
    UNROLLED(k, FF) z[k][q] *= shared.scale[q];
  }
}

/* Turns the law's stress into that by the point's own strain, but for the pressure's part. */
static void find_pressure(int finite, const vec (*z)[POINTS], vec (*stress)[POINTS]) {
  vec sum = {0};
  FOR(q, POINTS) {
    shared.trace[q] = splat(0);
    UNROLLED(k, FF) shared.trace[q] += stress[k][q] * SWELLING(k), stress[k][q] *= shared.scale[q];
    sum += shared.trace[q];
  }
  shared.pressure = sum * shared.per_volume / (DIM * shared.mean);
}

#define EXCESS (weights[q] * shared.pressure * shared.J[q] - shared.trace[q] * (1.0 / DIM))

static void share_pressure(const vec *weights, int finite, const vec (*z)[POINTS], vec (*stress)[POINTS]) {
  find_pressure(finite, z, stress);
  FOR(q, POINTS) UNROLLED(k, FF) stress[k][q] += EXCESS * shared.inverse[k][q];
}

static void shared_moduli(const Cells *cells, const vec *weights, kernel *second, vec (*z)[POINTS],
                          vec (*entries)[POINTS]) {
  const int finite = cells->needs_positive_volume;
  share_volume(weights, finite, z);
  if (finite) {
    FOR(q, POINTS) cells->first(&z[0][q], *cells->scale * weights[q], cells->parameters, &shared.stress[0][q], POINTS);
    find_pressure(finite, z, shared.stress + 1);
  }
  static _Thread_local vec found[STRAINS * (STRAINS + 1) / 2 + 1];
  vec own = {0};
  FOR(q, POINTS) {
    vec point[STRAINS + DATA], m[STRAINS], N[STRAINS] = {0}, c = {0};
    FOR(k, STRAINS + DATA) point[k] = z[k][q];
    second(point, *cells->scale * weights[q], cells->parameters, found + 1, 1);
#define MODULUS(a, b) found[1 + cells->slots[(a) * STRAINS + (b)]]
    const vec s = shared.scale[q], trace = finite ? shared.trace[q] : splat(0), excess = finite ? EXCESS : splat(0);
    FOR(a, STRAINS) {
      m[a] = splat(0);
      UNROLLED(k, FF) m[a] += MODULUS(a, k) * SWELLING(k);
    }
    UNROLLED(k, FF) {
      c += m[k] * SWELLING(k), N[k] = shared.inverse[k][q];
      if (finite) m[k] = s * m[k] + shared.stress[1 + k][q];
    }
    c += trace;
    const vec square = c * (1.0 / FF) + excess + trace * (1.0 / DIM), per_mean = 1 / (DIM * shared.mean);
    int entry = 0;
    FOR(a, STRAINS) {
      FOR(b, a + 1) {
        vec value = MODULUS(a, b);
        if (b < FF) value = (a < FF ? s * s : s) * value - (m[a] * N[b] + N[a] * m[b]) * (1.0 / DIM);
        if (a < FF) value += square * N[a] * N[b] - excess * N[b / DIM * DIM + a % DIM] * N[a / DIM * DIM + b % DIM];
        entries[entry++][q] = value;
      }
      shared.slopes[a][q] = weights[q] * shared.per_volume * shared.J[q] * N[a];
      shared.forces[a][q] = (m[a] - c * (1.0 / DIM) * N[a]) * per_mean;
    }
    own += (c - DIM * trace) * per_mean * per_mean;
  }
  FOR(k, FF) FOR(q, POINTS) shared.forces[k][q] += 0.5 * own * shared.slopes[k][q];
}

/* sums += what a change of entry k of the strain does on the slopes, and on the forces. */
INLINE void add_shared_work(int k, const vec *change, vec *sums) {
  FOR(q, POINTS) sums[0] += shared.slopes[k][q] * change[q], sums[1] += shared.forces[k][q] * change[q];
}

static void add_shared_flux(const vec *sums, const vec **rows, vec (*flux)[POINTS]) {
  FOR(k, STRAINS) {
    FOR(q, POINTS) flux[k][q] = rows[k][q] + shared.forces[k][q] * sums[0] + shared.slopes[k][q] * sums[1];
    rows[k] = flux[k];
  }
}

static void integrate_shared(const Table *tables) {
  const vec *slopes[STRAINS], *forces[STRAINS];
  FOR(k, STRAINS) slopes[k] = shared.slopes[k], forces[k] = shared.forces[k];
  FOR(i, DIM) integrate(tables, slopes + i, shared.nodal_slopes[i]), integrate(tables, forces + i, shared.nodal_forces[i]);
}
