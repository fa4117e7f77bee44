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
#define BLOCKS (DIM * (DIM + 1) / 2)

typedef void kernel(const vec *z, vec weight, const double *p, vec *out, intptr_t stride);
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

static void interpolate(const Table *tables, int direction, int left, int key, const vec *in,
                        vec *z) {
  vec buffer[POINTS];
  const int last = direction == DIM - 1;
  FOR(derivative, left + 1) {
    const int next = key * (ORDER + 1) + derivative;
    if (last && next == 0) continue;
    vec *restrict out = last ? z + jet_of[next] * DIM * POINTS : buffer;
    const vec(*table)[LINE] = tables[direction][derivative];
    FOR(s, REST) UNROLLED(q, LINE) {
      vec sum = table[q][0] * in[s];
      UNROLLED(a, LINE - 1) sum += table[q][a + 1] * in[(a + 1) * REST + s];
      out[s * LINE + q] = sum;
    }
    if (!last) interpolate(tables, direction + 1, left - derivative, next, buffer, z);
  }
}

/* The transpose of interpolate. */
static void integrate(const Table *tables, int direction, int left, int key, const vec *flux,
                      vec *restrict out) {
  vec buffers[ORDER + 1][POINTS];
  const vec *sources[ORDER + 1];
  const int last = direction == DIM - 1, lowest = last && key == 0;
  for (int derivative = lowest; derivative <= left; derivative++) {
    const int next = key * (ORDER + 1) + derivative;
    sources[derivative] = last ? flux + jet_of[next] * DIM * POINTS : buffers[derivative];
    if (!last) integrate(tables, direction + 1, left - derivative, next, flux, buffers[derivative]);
  }
  for (int derivative = lowest; derivative <= left; derivative++) {
    vec table[LINE][LINE];
    const vec *in = sources[derivative];
    UNROLLED(q, LINE) UNROLLED(a, LINE) table[q][a] = tables[direction][derivative][q][a];
    FOR(s, REST) UNROLLED(a, LINE) {
      vec sum = derivative == lowest ? splat(0) : out[a * REST + s];
      UNROLLED(q, LINE) sum += table[q][a] * in[s * LINE + q];
      out[a * REST + s] = sum;
    }
  }
}

/* z at a batch's points. Where the weight is zero it is the identity, at which Psi is finite. */
static void micro_strain(const Cells *cells, intptr_t batch, const double *e, const double *w,
                         vec (*z)[POINTS]) {
  vec values[DIM][POINTS];
  FOR(a, POINTS) FOR(l, LANES) {
    const int32_t node = cells->nodes[batch][a][l];
    FOR(i, DIM) values[i][a][l] = node < 0 ? 0 : w[node * DIM + i];
  }
  FOR(i, DIM) interpolate(cells->tables[batch], 0, ORDER, 0, values[i], z[i]);
  FOR(t, cells->num_terms) {
    const Term term = cells->terms[t];
    const vec *monomial = cells->monomials[batch * cells->num_monomials + term.monomial];
    FOR(i, DIM) FOR(q, POINTS) z[term.micro * DIM + i][q] += monomial[q] * e[term.macro * DIM + i];
  }
  FOR(q, POINTS) {
    const mask absent = cells->weights[batch][q] == splat(0);
    int64_t any = 0;
    FOR(l, LANES) any |= absent[l];
    if (any) FOR(k, STRAINS) z[k][q] = blend(absent, splat(k < DIM * DIM && k % (DIM + 1) == 0), z[k][q]);
  }
}

INLINE vec determinant(vec (*z)[POINTS], int q) {
#define Z(k) z[k][q]
#if DIM == 2
  return Z(0) * Z(3) - Z(1) * Z(2);
#else
  return Z(0) * (Z(4) * Z(8) - Z(5) * Z(7)) - Z(1) * (Z(3) * Z(8) - Z(5) * Z(6)) +
         Z(2) * (Z(3) * Z(7) - Z(4) * Z(6));
#endif
}

INLINE vec dot(const vec *a, const vec *b) {
  vec sums[LINE] = {0};
  FOR(s, REST) UNROLLED(q, LINE) sums[q] += a[s * LINE + q] * b[s * LINE + q];
  UNROLLED(q, LINE - 1) sums[0] += sums[q + 1];
  return sums[0];
}

/* Adds the nodal forces, and to `sums` the energy and each term's share of the macro stress.
 * Lowers `least` to the smallest det F. */
void residual(const Cells *cells, kernel *first, const double *e, const double *w, double *forces,
              vec *sums, vec *least, vec (*work)[POINTS]) {
  vec(*z)[POINTS] = work, (*out)[POINTS] = work + STRAINS, (*flux)[POINTS] = out + 1;
  for (intptr_t batch = 0; batch < cells->num_batches; batch++) {
    micro_strain(cells, batch, e, w, z);
    vec energy = {0};
    FOR(q, POINTS) {
      const vec J = determinant(z, q);
      *least = blend(J < *least, J, *least);
      first(&z[0][q], cells->weights[batch][q], cells->parameters, &out[0][q], POINTS);
      energy += out[0][q];
    }
    sums[0] += energy;
    FOR(t, cells->num_terms) {
      const Term term = cells->terms[t];
      const vec *monomial = cells->monomials[batch * cells->num_monomials + term.monomial];
      FOR(i, DIM) sums[1 + t * DIM + i] += dot(monomial, flux[term.micro * DIM + i]);
    }
    vec local[DIM][POINTS];
    FOR(i, DIM) integrate(cells->tables[batch], 0, ORDER, 0, flux[i], local[i]);
    FOR(a, POINTS) FOR(l, LANES) {
      const int32_t node = cells->nodes[batch][a][l];
      if (node >= 0) FOR(i, DIM) forces[node * DIM + i] += local[i][a][l];
    }
  }
}

/* One step of the plan (see plan.py): out[s][a][b] = sum of test[q][a] in[q][s] trial[q][b].
 * Returns the next step. */
static const int32_t *contract(const int32_t *step, const Table *tables, vec *work) {
  const Table *table = tables + step[0];
  const int count = step[1], num_tests = step[3];
  vec *restrict out = work + step[2];
  const int32_t *next = step + 4;
  FOR(s, count) {
    vec sum[LINE][LINE];
    UNROLLED(a, LINE) UNROLLED(b, LINE) sum[a][b] = splat(0);
    next = step + 4;
    FOR(group, num_tests) {
      const vec(*test)[LINE] = (*table)[next[0]];
      const int num_trials = next[1];
      next += 2;
      vec half[LINE][LINE];
      UNROLLED(q, LINE) UNROLLED(b, LINE) half[q][b] = splat(0);
      for (int t = 0; t < num_trials; t++, next += 2) {
        const vec(*trial)[LINE] = (*table)[next[0]];
        const vec *in = work + next[1] + s;
        UNROLLED(q, LINE) UNROLLED(b, LINE) half[q][b] += in[q * count] * trial[q][b];
      }
      UNROLLED(q, LINE) UNROLLED(a, LINE) UNROLLED(b, LINE) sum[a][b] += test[q][a] * half[q][b];
    }
    UNROLLED(a, LINE) UNROLLED(b, LINE) out[(s * LINE + a) * LINE + b] = sum[a][b];
  }
  return next;
}

typedef struct {
  intptr_t num_steps, num_halved, entries, blocks, columns; /* the last three are offsets in work */
  const int32_t *steps, *slots;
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
                          double *coupling, vec *direct) {
  const int columns = cells->num_columns;
  const vec(*entries)[POINTS] = (const void *)(work + plan->entries);
  const vec(*monomials)[POINTS] = cells->monomials + batch * cells->num_monomials;
  vec(*flux)[POINTS] = (void *)work, (*local)[DIM][POINTS] = (void *)(work + plan->columns);
  FOR(column, columns) {
    int started = 0;
    FOR(t, cells->num_terms) {
      const Term term = cells->terms[t];
      if (term.macro != column / DIM) continue;
      const vec *monomial = monomials[term.monomial];
      FOR(row, STRAINS) {
        const int slot = plan->slots[row * STRAINS + term.micro * DIM + column % DIM];
        if (slot >= 0 && started) FOR(q, POINTS) flux[row][q] += entries[slot][q] * monomial[q];
        else if (slot >= 0) FOR(q, POINTS) flux[row][q] = entries[slot][q] * monomial[q];
        else if (!started) FOR(q, POINTS) flux[row][q] = splat(0);
      }
      started = 1;
    }
    FOR(t, cells->num_terms) {
      const Term term = cells->terms[t];
      if (term.macro <= column / DIM) FOR(i, DIM)
        direct[(term.macro * DIM + i) * columns + column] +=
            dot(monomials[term.monomial], flux[term.micro * DIM + i]);
    }
    FOR(i, DIM) integrate(cells->tables[batch], 0, ORDER, 0, flux[i], local[column][i]);
  }
  FOR(a, POINTS) FOR(i, DIM) FOR(l, LANES) {
    const intptr_t node = cells->nodes[batch][a][l];
    if (node >= 0) FOR(column, columns) coupling[(node * DIM + i) * columns + column] += local[column][i][a][l];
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
    const int32_t *step = plan->steps;
    FOR(k, plan->num_steps) step = contract(step, cells->tables[batch], work);
    add_stiffness(plan, batch, work, matrix);
  }
}
