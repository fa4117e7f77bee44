/* Multifrontal factorisation K = L S L^T of a symmetric block matrix, with S = diag(+-1), and the
 * product with K. Macros: DIM, the block size; real, the precision of L.
 *
 * There is no pivoting: a stable cell has S = I, and an unstable one only a few minus signs.
 * Dense matrices are column-major. Right-hand sides have the index of the unknown slowest.
 */
#include <stdlib.h>

typedef struct {
  void (*gemm)(char *, char *, int *, int *, int *, real *, const real *, int *, const real *,
               int *, real *, real *, int *);
  void (*gemv)(char *, int *, int *, real *, const real *, int *, const real *, int *, real *,
               real *, int *);
  void (*syrk)(char *, char *, int *, int *, real *, const real *, int *, real *, real *, int *);
  void (*trmm)(char *, char *, char *, char *, int *, int *, real *, const real *, int *, real *,
               int *);
  void (*trmv)(char *, char *, char *, int *, const real *, int *, real *, int *);
} Blas;

/* Counted in nodes, but for the offsets of its panel in L and of its update on the stack. */
typedef struct { intptr_t first, pivots, border, listed, children, panel, update; } Front;

typedef struct {
  intptr_t num_fronts;
  const Front *fronts;
  const int32_t *borders;   /* from `listed` on: a front's border nodes */
  const int32_t *in_parent; /* the same nodes' places in the parent front */
  const int32_t *starts, *in_front; /* the matrix: its columns, and each block's row in its front */
} Tree;

#define I(x) (&(int){x})
#define R(x) (&(real){x})

/* With `inverse` = L11^-1: turns A21 into L21, and sets A22 = keep A22 - L21 S L21^T. */
static void eliminate(const Blas *blas, int n, int m, const real *inverse, real *below, int lead,
                      const real *signs, real keep, real *rest, int rest_lead) {
  if (!m) return;
  blas->trmm("R", "L", "T", "N", &m, &n, R(1), inverse, &lead, below, &lead);
  blas->syrk("L", "N", &m, &n, R(-1), below, &lead, &keep, rest, &rest_lead);
  FOR(j, n) if (signs[j] < 0) {
    real *column = below + (intptr_t)j * lead;
    blas->syrk("L", "N", &m, I(1), R(2), column, &lead, R(1), rest, &rest_lead);
    FOR(i, m) column[i] = -column[i];
  }
}

/* Overwrites a dense block with the inverse of its L, so that solves are products. Returns
 * non-zero at a pivot that is zero or not finite. */
static int invert(const Blas *blas, int n, real *a, int lead, real *signs) {
#define A(i, j) a[(i) + (intptr_t)(j) * lead]
  if (n > 16) {
    int h = (n / 2 + 7) / 8 * 8, m = n - h;
    if (invert(blas, h, a, lead, signs)) return 1;
    eliminate(blas, h, m, a, &A(h, 0), lead, signs, 1, &A(h, h), lead);
    if (invert(blas, m, &A(h, h), lead, signs + h)) return 1;
    blas->trmm("R", "L", "N", "N", &m, &h, R(-1), a, &lead, &A(h, 0), &lead);
    blas->trmm("L", "L", "N", "N", &m, &h, R(1), &A(h, h), &lead, &A(h, 0), &lead);
    return 0;
  }
  FOR(j, n) {
    if (A(j, j) == 0 || !isfinite(A(j, j))) return 1;
    signs[j] = A(j, j) < 0 ? -1 : 1;
    A(j, j) = 1 / sqrt(fabs(A(j, j)));
    for (int i = j + 1; i < n; i++) A(i, j) *= signs[j] * A(j, j);
    for (int k = j + 1; k < n; k++)
      for (int i = k; i < n; i++) A(i, k) -= signs[j] * A(i, j) * A(k, j);
  }
  FOR(j, n) for (int i = j + 1; i < n; i++) {
    real sum = 0;
    for (int k = j; k < i; k++) sum += A(i, k) * A(k, j);
    A(i, j) = -sum * A(i, i);
  }
  return 0;
}

/* Adds those columns of a child's update that fall in [low, high) to `target`, whose first row and
 * column are the parent's `low`. */
static void extend_add(const Tree *tree, const Front *child, const real *update, int low, int high,
                       real *target, intptr_t lead) {
  const int32_t *places = tree->in_parent + child->listed;
  const int count = child->border;
  int run_end[count + 1];
  for (int i = count - 1; i >= 0; i--)
    run_end[i] = i + 1 < count && places[i + 1] == places[i] + 1 ? run_end[i + 1] : i + 1;
  FOR(j, count) if (places[j] >= low && places[j] < high) FOR(k, DIM) {
    const real *from = update + ((intptr_t)j * DIM + k) * count * DIM;
    real *to = target + ((intptr_t)(places[j] - low) * DIM + k) * lead;
    for (int i = j; i < count; i = run_end[i]) {
      const int skip = i == j ? k : 0;
      real *restrict run = to + (places[i] - low) * DIM + skip;
      const real *restrict source = from + i * DIM + skip;
      FOR(r, (run_end[i] - i) * DIM - skip) run[r] += source[r];
    }
  }
}

/* Factorises D K D, where D = diag(scale) keeps single precision in range. */
int factorise(const Blas *blas, const Tree *tree, const double (*blocks)[DIM][DIM],
              const double *scale, const int32_t *rows, real *factor, real *signs, real *stack) {
  const Front **waiting = malloc((tree->num_fronts + 1) * sizeof *waiting);
  int depth = 0, failed = 0;
  for (intptr_t f = 0; f < tree->num_fronts && !failed; f++) {
    const Front *front = tree->fronts + f;
    const int n = front->pivots * DIM, m = front->border * DIM, lead = n + m;
    real *panel = factor + front->panel, *update = stack + front->update;
    memset(panel, 0, sizeof(real) * lead * n);
    FOR(j, front->pivots) {
      const intptr_t node = front->first + j;
      for (int b = tree->starts[node]; b < tree->starts[node + 1]; b++) FOR(k, DIM) FOR(i, DIM)
        panel[(intptr_t)(j * DIM + k) * lead + tree->in_front[b] * DIM + i] =
            blocks[b][i][k] * scale[rows[b] * DIM + i] * scale[node * DIM + k];
    }
    depth -= front->children;
    const Front **children = waiting + depth;
    FOR(c, front->children)
      extend_add(tree, children[c], stack + children[c]->update, 0, front->pivots, panel, lead);
    failed = invert(blas, n, panel, lead, signs + front->first * DIM);
    eliminate(blas, n, m, panel, panel + n, lead, signs + front->first * DIM, 0, update, m);
    FOR(c, front->children)
      extend_add(tree, children[c], stack + children[c]->update, front->pivots, INT32_MAX, update, m);
    waiting[depth++] = front;
  }
  free(waiting);
  return failed;
}

/* x <- L^-1 x */
void forward(const Blas *blas, const Tree *tree, const real *factor, real *x, intptr_t columns,
             real *buffer) {
  const int c = columns, width = c * DIM;
  for (intptr_t f = 0; f < tree->num_fronts; f++) {
    const Front *front = tree->fronts + f;
    const int n = front->pivots * DIM, m = front->border * DIM, lead = n + m;
    const real *panel = factor + front->panel;
    real *own = x + front->first * width;
    if (c == 1) blas->trmv("L", "N", "N", I(n), panel, I(lead), own, I(1));
    else blas->trmm("R", "L", "T", "N", I(c), I(n), R(1), panel, I(lead), own, I(c));
    if (!m) continue;
    if (c == 1) blas->gemv("N", I(m), I(n), R(1), panel + n, I(lead), own, I(1), R(0), buffer, I(1));
    else blas->gemm("N", "T", I(c), I(m), I(n), R(1), own, I(c), panel + n, I(lead), R(0), buffer, I(c));
    FOR(i, front->border) {
      real *restrict row = x + (intptr_t)tree->borders[front->listed + i] * width;
      FOR(k, width) row[k] -= buffer[i * width + k];
    }
  }
}

/* x <- L^-T x */
void backward(const Blas *blas, const Tree *tree, const real *factor, real *x, intptr_t columns,
              real *buffer) {
  const int c = columns, width = c * DIM;
  for (intptr_t f = tree->num_fronts - 1; f >= 0; f--) {
    const Front *front = tree->fronts + f;
    const int n = front->pivots * DIM, m = front->border * DIM, lead = n + m;
    const real *panel = factor + front->panel;
    real *own = x + front->first * width;
    FOR(i, front->border) {
      const real *restrict row = x + (intptr_t)tree->borders[front->listed + i] * width;
      FOR(k, width) buffer[i * width + k] = row[k];
    }
    if (c == 1) {
      if (m) blas->gemv("T", I(m), I(n), R(-1), panel + n, I(lead), buffer, I(1), R(1), own, I(1));
      blas->trmv("L", "T", "N", I(n), panel, I(lead), own, I(1));
    } else {
      if (m) blas->gemm("N", "N", I(c), I(n), I(m), R(-1), buffer, I(c), panel + n, I(lead), R(1), own, I(c));
      blas->trmm("R", "L", "N", "N", I(c), I(n), R(1), panel, I(lead), own, I(c));
    }
  }
}

/* y += K x, for `chunks` vectors of columns. */
void multiply(intptr_t num_nodes, const int32_t *starts, const int32_t *rows,
              const double (*blocks)[DIM][DIM], const vec *x, vec *restrict y, intptr_t chunks) {
  for (intptr_t node = 0; node < num_nodes; node++) FOR(c, chunks) {
    vec own[DIM], sum[DIM][DIM];
    const int diagonal = starts[node];
    UNROLLED(k, DIM) own[k] = x[(node * DIM + k) * chunks + c];
    UNROLLED(i, DIM) UNROLLED(k, DIM) sum[i][k] = blocks[diagonal][i][k] * own[i];
    for (int b = diagonal + 1; b < starts[node + 1]; b++) UNROLLED(i, DIM) {
      const intptr_t row = ((intptr_t)rows[b] * DIM + i) * chunks + c;
      vec total = y[row];
      UNROLLED(k, DIM) total += blocks[b][i][k] * own[k];
      y[row] = total;
      UNROLLED(k, DIM) sum[i][k] += blocks[b][i][k] * x[row];
    }
    UNROLLED(k, DIM) UNROLLED(i, DIM) y[(node * DIM + k) * chunks + c] += sum[i][k];
  }
}
