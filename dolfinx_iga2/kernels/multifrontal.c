/* Multifrontal factorisation K = L S L^T of a symmetric block matrix, with S = diag(+-1), and the
 * product with K. Macros: DIM, the block size; real, the precision of L.
 *
 * There is no pivoting: a stable cell has S = I, and an unstable one only a few minus signs.
 * BLAS does the factorisation, on column-major fronts. It is slow on the few columns of a solve,
 * so the finished panels are stored in strips of WIDTH rows, which both sweeps read as a stream.
 */
#include <stdlib.h>

#define WIDTH ((int)(8 * LANES / sizeof(real)))
typedef real strip __attribute__((vector_size(8 * LANES), aligned(sizeof(real))));

typedef struct {
  void (*syrk)(char *, char *, int *, int *, real *, const real *, int *, real *, real *, int *);
  void (*trmm)(char *, char *, char *, char *, int *, int *, real *, const real *, int *, real *,
               int *);
} Blas;

/* Counted in nodes, but for the offset of its update on the stack. */
typedef struct { intptr_t first, pivots, border, listed, children, update; } Front;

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

/* A panel's strip that starts at `row` has this many columns: the rest is zero. */
INLINE int strip_length(int row, int n) { return row + WIDTH < n ? row + WIDTH : n; }

static strip *store_panel(const real *panel, int n, int lead, strip *out) {
  for (int row = 0; row < lead; row += WIDTH) FOR(j, strip_length(row, n)) {
    const real *column = panel + (intptr_t)j * lead + row;
    if (row >= j && row + WIDTH <= lead) *out = *(const strip *)column;
    else FOR(r, WIDTH) (*out)[r] = row + r >= j && row + r < lead ? column[r] : 0;
    out++;
  }
  return out;
}

/* Factorises D K D, where D = diag(scale) keeps single precision in range. */
int factorise(const Blas *blas, const Tree *tree, const double (*blocks)[DIM][DIM],
              const double *scale, const int32_t *rows, strip *factor, real *signs, real *stack,
              real *panel) {
  const Front **waiting = malloc((tree->num_fronts + 1) * sizeof *waiting);
  int depth = 0, failed = 0;
  for (intptr_t f = 0; f < tree->num_fronts && !failed; f++) {
    const Front *front = tree->fronts + f;
    const int n = front->pivots * DIM, m = front->border * DIM, lead = n + m;
    real *update = stack + front->update;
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
    factor = store_panel(panel, n, lead, factor);
    waiting[depth++] = front;
  }
  free(waiting);
  return failed;
}

/* out[r] = sum over j of rows[j][r] in[j], where each entry holds `c` columns. */
INLINE void strip_times(const strip *rows, int length, const real *in, real *out, int c) {
  strip sums[WIDTH] = {0};
  if (c == 1) {
    int j = 0;
    for (; j + 2 <= length; j += 2) UNROLLED(k, 2) sums[k] += rows[j + k] * in[j + k];
    if (j < length) sums[0] += rows[j] * in[j];
    *(strip *)out = sums[0] + sums[1];
    return;
  }
  for (int column = 0; column < c; column += WIDTH) {
    UNROLLED(r, WIDTH) sums[r] = (strip){0};
    FOR(j, length) {
      const strip x = *(const strip *)(in + j * c + column);
      __builtin_prefetch(rows + j + 64);
      UNROLLED(r, WIDTH) sums[r] += ((const real *)(rows + j))[r] * x;
    }
    UNROLLED(r, WIDTH) *(strip *)(out + r * c + column) = sums[r];
  }
}

/* out[j] += sum over r of rows[j][r] in[r]. For one column the lanes are left to be summed. */
INLINE void strip_transposed(const strip *rows, int length, const real *in, strip *out, int c) {
  if (c == 1) {
    const strip x = *(const strip *)in;
    FOR(j, length) out[j] += rows[j] * x;
    return;
  }
  for (int column = 0; column < c; column += WIDTH) {
    strip x[WIDTH];
    UNROLLED(r, WIDTH) x[r] = *(const strip *)(in + r * c + column);
    FOR(j, length) {
      strip sums[2] = {out[(j * c + column) / WIDTH]};
      __builtin_prefetch(rows + j + 64);
      UNROLLED(r, WIDTH) sums[r % 2] += ((const real *)(rows + j))[r] * x[r];
      out[(j * c + column) / WIDTH] = sums[0] + sums[1];
    }
  }
}

/* x <- L^-1 x. Returns the end of the factor. */
static const strip *forward(const Tree *tree, const strip *rows, real *x, int c, real *buffer) {
  const int width = c * DIM;
  for (intptr_t f = 0; f < tree->num_fronts; f++) {
    const Front *front = tree->fronts + f;
    const int n = front->pivots * DIM, lead = n + front->border * DIM;
    real *own = x + front->first * width;
    for (int row = 0; row < lead; row += WIDTH) {
      strip_times(rows, strip_length(row, n), own, buffer + row * c, c);
      if (row < n && row + WIDTH >= n) {
        /* The pivots are solved. The border's rows need that result, those in this strip too. */
        memcpy(own, buffer, sizeof(real) * n * c);
        if (row + WIDTH > n) strip_times(rows, n, own, buffer + row * c, c);
      }
      rows += strip_length(row, n);
    }
    FOR(i, front->border) {
      real *restrict target = x + (intptr_t)tree->borders[front->listed + i] * width;
      FOR(k, width) target[k] -= buffer[n * c + i * width + k];
    }
  }
  return rows;
}

/* x <- L^-T x, from the end of the factor. */
static void backward(const Tree *tree, const strip *rows, real *x, int c, real *buffer, strip *sums) {
  const int width = c * DIM;
  for (intptr_t f = tree->num_fronts - 1; f >= 0; f--) {
    const Front *front = tree->fronts + f;
    const int n = front->pivots * DIM, lead = n + front->border * DIM, count = c == 1 ? n : n * c / WIDTH;
    real *own = x + front->first * width;
    for (int row = 0; row < lead; row += WIDTH) rows -= strip_length(row, n);
    memset(buffer, 0, sizeof(real) * (lead + WIDTH) * c);
    FOR(i, front->border) {
      const real *restrict source = x + (intptr_t)tree->borders[front->listed + i] * width;
      FOR(k, width) buffer[n * c + i * width + k] = -source[k];
    }
    /* First the border's rows, then the pivots'; the other's entries in the buffer are zero. */
    FOR(pass, 2) {
      const strip *next = rows;
      memset(sums, 0, sizeof(strip) * count);
      for (int row = 0; row < (pass ? n : lead); next += strip_length(row, n), row += WIDTH)
        if (pass || row + WIDTH > n) strip_transposed(next, strip_length(row, n), buffer + row * c, sums, c);
      if (c == 1) FOR(j, n) {
        real total = 0;
        FOR(r, WIDTH) total += sums[j][r];
        ((real *)sums)[j] = total;
      }
      if (pass) break;
      FOR(k, n * c) buffer[k] = own[k] + ((real *)sums)[k];
      memset(buffer + n * c, 0, sizeof(real) * WIDTH * c);
    }
    memcpy(own, sums, sizeof(real) * n * c);
  }
}

/* out = T D (L S L^T)^-1 D T^T in, where T rotates each node. x has `c` >= columns columns. Without
 * `signs`, S is taken as I. */
void solve(const Tree *tree, const strip *factor, const real *signs, const double *scale,
           const double (*turn)[DIM], intptr_t num_nodes, intptr_t columns, intptr_t c,
           const double *restrict in, double *restrict out, real *restrict x, real *buffer, strip *sums) {
  /* Single precision has no room for the user's units, so each column is scaled to 1. */
  double sizes[columns], inverse[columns];
  FOR(k, columns) sizes[k] = 1e-300;
  for (intptr_t row = 0; row < num_nodes * DIM; row++) FOR(k, columns) {
    const double size = fabs(in[row * columns + k]) * scale[row];
    sizes[k] = size > sizes[k] ? size : sizes[k];
  }
  FOR(k, columns) inverse[k] = 1 / sizes[k];
  for (intptr_t node = 0; node < num_nodes * DIM; node += DIM) FOR(i, DIM) {
    FOR(k, columns) {
      double value = 0;
      UNROLLED(j, DIM) value += turn[j][i] * in[(node + j) * columns + k];
      x[(node + i) * c + k] = value * scale[node + i] * inverse[k];
    }
    for (int k = columns; k < c; k++) x[(node + i) * c + k] = 0;
  }
  const strip *end = forward(tree, factor, x, c, buffer);
  if (signs) for (intptr_t row = 0; row < num_nodes * DIM; row++)
    if (signs[row] < 0) FOR(k, c) x[row * c + k] = -x[row * c + k];
  backward(tree, end, x, c, buffer, sums);
  for (intptr_t node = 0; node < num_nodes * DIM; node += DIM) FOR(i, DIM) FOR(k, columns) {
    double value = 0;
    UNROLLED(j, DIM) value += turn[i][j] * scale[node + j] * x[(node + j) * c + k];
    out[(node + i) * columns + k] = value * sizes[k];
  }
}

/* x <- L^-T x for one column. */
void back_substitute(const Tree *tree, const strip *end, real *x, real *buffer, strip *sums) {
  backward(tree, end, x, 1, buffer, sums);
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
