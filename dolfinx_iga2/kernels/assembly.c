/* Assembly of an energy on a tensor-product grid, LANES cells at a time.
 *
 * Macros: DIM; LINE, the functions and Gauss points of a cell in one direction; ORDER, the highest
 * derivative; JETS, the derivatives of order 1 to ORDER; JET_OF, their places by multi-index.
 *
 * The micro strain is z = B w + M(X) e. Every contraction with B goes one direction at a time: it
 * consumes the slowest index and appends the new one, so DIM of them restore the order.
 */
#define POWER(n) (DIM == 2 ? (n) * (n) : (n) * (n) * (n))
#define POINTS POWER(LINE)
#define REST (POINTS / LINE)
#define STRAINS (JETS * DIM)
#define PAIRS (POINTS * (POINTS + 1) / 2)

typedef vec Table[ORDER + 1][LINE][LINE]; /* [derivative][point][function] */
typedef struct { int32_t micro, macro, monomial; } Term; /* z[micro] += X^monomial e[macro] */

typedef struct {
  intptr_t num_batches, num_monomials, num_terms, num_columns;
  const int32_t (*nodes)[POINTS][LANES]; /* -1 where a node is fixed */
  const Table (*tables)[DIM];
  const vec (*weights)[POINTS]; /* zero at other phases' points */
  const vec (*monomials)[POINTS];
  const Term *terms;
  const double *parameters;
} Cells;

static const int jet_of[] = JET_OF;

static void interpolate(const Table *tables, int direction, int left, int key,
                        const vec *restrict in, vec *z) {
  vec buffer[POINTS];
  const int last = direction == DIM - 1;
  FOR(derivative, left + 1) {
    const int next = key * (ORDER + 1) + derivative;
    if (last && next == 0) continue;
    vec *restrict out = last ? z + jet_of[next] * DIM * POINTS : buffer;
    vec table[LINE][LINE];
    UNROLLED(q, LINE) UNROLLED(a, LINE) table[q][a] = tables[direction][derivative][q][a];
    FOR(s, REST) UNROLLED(q, LINE) {
      vec sum = table[q][0] * in[s];
      UNROLLED(a, LINE - 1) sum += table[q][a + 1] * in[(a + 1) * REST + s];
      out[s * LINE + q] = sum;
    }
    if (!last) interpolate(tables, direction + 1, left - derivative, next, buffer, z);
  }
}

INLINE void sweep(const vec (*tables)[LINE][LINE], const vec *const *in, int count, vec *restrict out) {
  FOR(s, REST) {
    vec sums[LINE] = {0};
    UNROLLED(k, count) UNROLLED(q, LINE) UNROLLED(a, LINE) sums[a] += tables[k][q][a] * in[k][s * LINE + q];
    UNROLLED(a, LINE) out[a * REST + s] = sums[a];
  }
}

/* The transpose of interpolate. */
static void integrate(const Table *tables, int direction, int left, int key,
                      const vec *const *flux, vec *restrict out) {
  vec buffers[ORDER + 1][POINTS];
  const vec *sources[ORDER + 1];
  const int last = direction == DIM - 1, lowest = last && key == 0;
  for (int derivative = lowest; derivative <= left; derivative++) {
    const int next = key * (ORDER + 1) + derivative;
    sources[derivative] = last ? flux[jet_of[next] * DIM] : buffers[derivative];
    if (!last) integrate(tables, direction + 1, left - derivative, next, flux, buffers[derivative]);
  }
#define SWEEP(n) \
  if (n <= ORDER + 1 && left - lowest + 1 == n) sweep(tables[direction] + lowest, sources + lowest, n, out);
  SWEEP(1) SWEEP(2) SWEEP(3) SWEEP(4)
}

/* z at a batch's points. Where the weight is zero it is the identity, at which Psi is finite. */
static void micro_strain(const Cells *cells, intptr_t batch, const double *e, const double *w,
                         vec (*z)[POINTS]) {
  vec values[DIM][POINTS];
  FOR(a, POINTS) FOR(l, LANES) {
    static const double fixed[DIM];
    const int32_t node = cells->nodes[batch][a][l];
    const double *source = node < 0 ? fixed : w + node * DIM;
    UNROLLED(i, DIM) values[i][a][l] = source[i];
  }
  FOR(i, DIM) interpolate(cells->tables[batch], 0, ORDER, 0, values[i], z[i]);
  FOR(t, cells->num_terms) {
    const Term term = cells->terms[t];
    const vec *monomial = cells->monomials[batch * cells->num_monomials + term.monomial];
    vec values[DIM];
    UNROLLED(i, DIM) values[i] = splat(e[term.macro * DIM + i]);
    FOR(q, POINTS) UNROLLED(i, DIM) z[term.micro * DIM + i][q] += monomial[q] * values[i];
  }
  FOR(q, POINTS) {
    const mask absent = cells->weights[batch][q] == splat(0);
    int64_t any = 0;
    FOR(l, LANES) any |= absent[l];
    if (any) FOR(k, STRAINS) z[k][q] = blend(absent, splat(k < DIM * DIM && k % (DIM + 1) == 0), z[k][q]);
  }
}

/* out[i * stride] += sum over the points of monomial * flux[i], for each component. */
INLINE void add_moments(const vec *monomial, const vec *const *flux, vec *out, int stride) {
  vec sums[DIM][LINE] = {0};
  FOR(s, REST) UNROLLED(q, LINE) UNROLLED(i, DIM)
    sums[i][q] += monomial[s * LINE + q] * flux[i][s * LINE + q];
  UNROLLED(i, DIM) {
    UNROLLED(q, LINE - 1) sums[i][0] += sums[i][q + 1];
    out[i * stride] += sums[i][0];
  }
}

/* Adds the nodal forces, and to `sums` the energy and each term's share of the macro stress.
 * Lowers `least` to the smallest det F. */
void residual(const Cells *cells, kernel *first, const double *e, const double *w, double *forces,
              vec *sums, vec *least, vec (*work)[POINTS]) {
  vec(*z)[POINTS] = work, (*out)[POINTS] = work + STRAINS, (*flux)[POINTS] = out + 1;
  const vec *rows[STRAINS];
  FOR(k, STRAINS) rows[k] = flux[k];
  for (intptr_t batch = 0; batch < cells->num_batches; batch++) {
    micro_strain(cells, batch, e, w, z);
    vec energy = {0};
    FOR(q, POINTS) {
      const vec J = determinant(&z[0][q], POINTS);
      *least = blend(J < *least, J, *least);
      first(&z[0][q], cells->weights[batch][q], cells->parameters, &out[0][q], POINTS);
      energy += out[0][q];
    }
    sums[0] += energy;
    FOR(t, cells->num_terms) {
      const Term term = cells->terms[t];
      const vec *monomial = cells->monomials[batch * cells->num_monomials + term.monomial];
      add_moments(monomial, rows + term.micro * DIM, sums + 1 + t * DIM, 1);
    }
    vec local[DIM][POINTS];
    FOR(i, DIM) integrate(cells->tables[batch], 0, ORDER, 0, rows + i, local[i]);
    FOR(a, POINTS) FOR(l, LANES) {
      const int32_t node = cells->nodes[batch][a][l];
      if (node >= 0) FOR(i, DIM) forces[node * DIM + i] += local[i][a][l];
    }
  }
}

/* One step of the plan (see plan.py): out[s][a][b] gets the sum over the inputs and over q of
 * test[q][a] in[q][s] trial[q][b]. */
typedef struct {
  int32_t direction, spectators, output, accumulate, test, num_inputs;
  struct { int32_t trial, source; } inputs[ORDER + 1];
} Step;

/* With the last two arguments known to the compiler, the loop over s has no branch. */
INLINE void contract_as(const Step *step, const Table *table, vec *work, int inputs, int accumulate) {
  const int count = step->spectators;
  vec(*restrict out)[LINE][LINE] = (void *)(work + step->output);
  vec test[LINE][LINE];
  const vec *in[ORDER + 1], (*trial[ORDER + 1])[LINE];
  UNROLLED(q, LINE) UNROLLED(a, LINE) test[q][a] = (*table)[step->test][q][a];
  UNROLLED(t, inputs) trial[t] = (*table)[step->inputs[t].trial], in[t] = work + step->inputs[t].source;
  FOR(s, count) {
    vec values[ORDER + 1][LINE];
    UNROLLED(t, inputs) UNROLLED(q, LINE) values[t][q] = in[t][q * count + s];
    UNROLLED(b, LINE) {
      vec half[LINE];
      UNROLLED(q, LINE) half[q] = values[0][q] * trial[0][q][b];
      UNROLLED(t, inputs - 1) UNROLLED(q, LINE) half[q] += values[t + 1][q] * trial[t + 1][q][b];
      UNROLLED(a, LINE) {
        vec sum = accumulate ? out[s][a][b] + test[0][a] * half[0] : test[0][a] * half[0];
        UNROLLED(q, LINE - 1) sum += test[q + 1][a] * half[q + 1];
        out[s][a][b] = sum;
      }
    }
  }
}

static void contract(const Step *step, const Table *tables, vec *work) {
  if (step->num_inputs == 0) memset(work + step->output, 0, POINTS * POINTS * sizeof(vec));
#define CASE(n) \
  if (n <= ORDER + 1 && step->num_inputs == n) { \
    if (step->accumulate) contract_as(step, tables + step->direction, work, n, 1); \
    else contract_as(step, tables + step->direction, work, n, 0); \
  }
  CASE(1) CASE(2) CASE(3) CASE(4)
}

typedef struct {
  intptr_t num_steps, num_halved, entries, blocks; /* the last two are offsets in work */
  const Step *steps;
  const int32_t *slots;
  const int32_t (*halved)[2];         /* diagonal entries: from where, and where their half goes */
  const int32_t (*places)[2];         /* of the pairs (a, b) and (b, a) in a block */
  const int32_t (*targets)[LANES][2]; /* of a pair's block, and of its transpose; -1 for none */
} Plan;

static void add_stiffness(const Plan *plan, intptr_t batch, const vec *work,
                          double (*matrix)[DIM][DIM]) {
  const vec(*blocks)[POINTS * POINTS] = (const void *)(work + plan->blocks);
  FOR(pair, PAIRS) {
    const int ab = plan->places[pair][0], ba = plan->places[pair][1];
    vec entry[DIM][DIM];
    int block = 0;
    UNROLLED(i, DIM) UNROLLED(k, DIM) if (k >= i) {
      const vec *half = blocks[block++];
      entry[i][k] = i == k ? half[ab] + half[ba] : half[ab];
      if (i != k) entry[k][i] = half[ba];
    }
    FOR(l, LANES) {
      const int32_t *target = plan->targets[batch * PAIRS + pair][l];
      if (target[0] >= 0) UNROLLED(i, DIM) UNROLLED(k, DIM) matrix[target[0]][i][k] += entry[i][k][l];
      if (target[1] >= 0) UNROLLED(i, DIM) UNROLLED(k, DIM) matrix[target[1]][i][k] += entry[k][i][l];
    }
  }
}

/* Each column of A M is a flux like the stress: B^T and M^T of it are the couplings. */
static void add_couplings(const Cells *cells, const Plan *plan, intptr_t batch, vec *work,
                          double *restrict coupling, vec *direct) {
  const int columns = cells->num_columns;
  const vec(*entries)[POINTS] = (const void *)(work + plan->entries);
  const vec(*monomials)[POINTS] = cells->monomials + batch * cells->num_monomials;
  vec(*flux)[POINTS] = (void *)work, (*local)[DIM][POINTS] = (void *)(work + plan->blocks);
  FOR(column, columns) {
    const vec *rows[STRAINS], *factors[JETS];
    int sources[JETS], count = 0, plain = 0;
    FOR(t, cells->num_terms) if (cells->terms[t].macro == column / DIM) {
      plain = cells->terms[t].monomial == 0;
      factors[count] = monomials[cells->terms[t].monomial];
      sources[count++] = cells->terms[t].micro * DIM + column % DIM;
    }
    FOR(row, STRAINS) {
#define ENTRY(k) entries[plan->slots[row * STRAINS + sources[k]]]
      rows[row] = ENTRY(0);
      if (count == 1 && plain) continue;
      vec *restrict sum = flux[row];
      const vec *a = ENTRY(0), *b = count > 1 ? ENTRY(1) : entries[-1], *c = count > 2 ? ENTRY(2) : entries[-1];
      const vec *x = factors[0], *y = factors[count > 1], *z = factors[2 * (count > 2)];
      FOR(q, POINTS) sum[q] = a[q] * x[q] + b[q] * y[q] + c[q] * z[q];
      for (int k = 3; k < count; k++) FOR(q, POINTS) sum[q] += ENTRY(k)[q] * factors[k][q];
      rows[row] = sum;
    }
    FOR(t, cells->num_terms) {
      const Term term = cells->terms[t];
      if (term.macro <= column / DIM)
        add_moments(monomials[term.monomial], rows + term.micro * DIM,
                    direct + term.macro * DIM * columns + column, columns);
    }
    FOR(i, DIM) integrate(cells->tables[batch], 0, ORDER, 0, rows + i, local[column][i]);
  }
  FOR(a, POINTS) FOR(i, DIM) {
    double by_lane[LANES][columns];
    FOR(column, columns) UNROLLED(l, LANES) by_lane[l][column] = local[column][i][a][l];
    FOR(l, LANES) {
      const intptr_t node = cells->nodes[batch][a][l];
      if (node >= 0) FOR(column, columns) coupling[(node * DIM + i) * columns + column] += by_lane[l][column];
    }
  }
}

/* Adds B^T A B to `matrix` and, if `coupling` is given, B^T A M to it and the upper triangle of
 * M^T A M to `direct`. */
void tangent(const Cells *cells, const Plan *plan, kernel *second, const double *e, const double *w,
             double (*matrix)[DIM][DIM], double *coupling, vec *direct, vec *work) {
  vec(*z)[POINTS] = (void *)work;
  for (intptr_t batch = 0; batch < cells->num_batches; batch++) {
    micro_strain(cells, batch, e, w, z);
    FOR(q, POINTS)
      second(&z[0][q], cells->weights[batch][q], cells->parameters, work + plan->entries + q, POINTS);
    if (coupling) add_couplings(cells, plan, batch, work, coupling, direct);
    FOR(k, plan->num_halved) FOR(q, POINTS)
      work[plan->halved[k][1] + q] = 0.5 * work[plan->halved[k][0] + q];
    FOR(k, plan->num_steps) contract(plan->steps + k, cells->tables[batch], work);
    add_stiffness(plan, batch, work, matrix);
  }
}
