/* Products, Gauss-Seidel sweeps and transfers for a stencil of DIM x DIM blocks on a slab.
 *
 * Macros: DIM; REACH, of the stencil in each direction; REAL; SMOOTHER, if that is float;
 * REGISTERS, how many vector registers the columns fill, or 0 for one column, whose components
 * then share a register.
 *
 * A grid is planes of rows of nodes. In 2D a plane has one row.
 */
#define SPAN (2 * REACH + 1)
#define ROW_SPAN (DIM == 3 ? SPAN : 1)
#define LINES (SPAN * ROW_SPAN)
#define WIDTH (REGISTERS ? REGISTERS * 8 * LANES / (int)sizeof(REAL) : 1)
/* Independent sums hide the latency of an addition. */
#define CHAINS (REGISTERS <= 1 ? 3 : 1)

/* Away from a load the values of a sweep decay into subnormal numbers, which are slow. */
#ifdef __SSE__
#define FLUSH_TO_ZERO const unsigned saved = __builtin_ia32_stmxcsr(); __builtin_ia32_ldmxcsr(saved | 0x8040);
#define RESTORE __builtin_ia32_ldmxcsr(saved);
#else
#define FLUSH_TO_ZERO
#define RESTORE
#endif

typedef REAL Block[DIM][DIM]; /* by columns. A register of spare numbers follows the last one */
typedef struct { REAL v[DIM][WIDTH]; } Node;

#if REGISTERS
typedef REAL pack __attribute__((vector_size(8 * LANES), may_alias));
typedef struct { pack v[CHAINS][DIM][REGISTERS]; } Sum;

INLINE void add(Sum *sum, int chain, const Block block, const Node *x) {
  UNROLLED(k, DIM) UNROLLED(r, REGISTERS) UNROLLED(i, DIM)
    sum->v[chain][i][r] += block[k][i] * ((const pack *)x->v[k])[r];
}

/* out = base + sign * sum, where a missing base is zero. */
INLINE void finish(Node *out, const Node *base, REAL sign, const Sum *sum) {
  UNROLLED(i, DIM) UNROLLED(r, REGISTERS) {
    pack total = sum->v[0][i][r];
    UNROLLED(c, CHAINS - 1) total += sum->v[c + 1][i][r];
    ((pack *)out->v[i])[r] = base ? ((const pack *)base->v[i])[r] + sign * total : sign * total;
  }
}
#else
typedef REAL pack __attribute__((vector_size(4 * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));
typedef struct { pack v[CHAINS][DIM]; } Sum;

INLINE void add(Sum *sum, int chain, const Block block, const Node *x) {
  UNROLLED(k, DIM) sum->v[chain][k] += *(const pack *)block[k] * x->v[k][0];
}

INLINE void finish(Node *out, const Node *base, REAL sign, const Sum *sum) {
  pack parts[CHAINS];
  UNROLLED(c, CHAINS) {
    parts[c] = sum->v[c][0];
    UNROLLED(k, DIM - 1) parts[c] += sum->v[c][k + 1];
  }
  const pack total = parts[0] + parts[1] + parts[2];
  UNROLLED(i, DIM) out->v[i][0] = base ? base->v[i][0] + sign * total[i] : sign * total[i];
}
#endif

typedef struct {
  intptr_t planes, rows, length;
  const int32_t (*near_planes)[SPAN], (*near_rows)[ROW_SPAN]; /* -1 outside the grid */
  const int32_t (*near_nodes)[SPAN];                          /* outside, any node */
  const int32_t *order; /* of the planes in a sweep, ghosts too */
  const int32_t *kinds; /* -1 for a node without unknowns */
  const Block (*table)[LINES][SPAN], *inverses;
} Stencil;

/* The lines around one: those that a sweep visits earlier, the line itself, the later ones,
 * and all but itself. On a short periodic grid it is its own neighbour. */
typedef struct { const Node *x; intptr_t place; } Line;
typedef struct { Line lines[4][LINES]; int counts[4]; } Around;
enum { EARLIER, OWN, LATER, OTHERS };

static void look_around(const Stencil *s, intptr_t plane, intptr_t row, const Node *x, Around *around) {
  FOR(k, 4) around->counts[k] = 0;
  FOR(i, SPAN) FOR(j, ROW_SPAN) {
    const intptr_t p = s->near_planes[plane][i], r = s->near_rows[row][j];
    if (p < 0 || r < 0) continue;
    const intptr_t lead = (s->order[p] - s->order[plane]) * s->rows + r - row;
    const int group = lead < 0 ? EARLIER : lead > 0 ? LATER : OWN;
    const Line line = {x + (p * s->rows + r) * s->length, i * ROW_SPAN + j};
    around->lines[group][around->counts[group]++] = line;
    if (group != OWN) around->lines[OTHERS][around->counts[OTHERS]++] = line;
  }
}

INLINE void add_lines(Sum *sum, const Around *around, int group, const Block (*blocks)[SPAN], const intptr_t *near) {
  FOR(l, around->counts[group]) {
    const Line line = around->lines[group][l];
    UNROLLED(o, SPAN) add(sum, o % CHAINS, blocks[line.place][o], line.x + near[o]);
  }
}

#if REGISTERS || !defined SMOOTHER || LANES < 4
#define add_group add_lines
#else
/* A register takes so many whole columns of a line's blocks. */
#define COLUMNS (2 * LANES / DIM)
#define PARTS ((SPAN * DIM + COLUMNS - 1) / COLUMNS)
typedef REAL wide __attribute__((vector_size(8 * LANES), aligned(4), may_alias));
typedef int32_t places __attribute__((vector_size(8 * LANES), aligned(4), may_alias));

INLINE wide shuffled(wide values, places from) {
#ifdef __clang__
  wide result;
  UNROLLED(l, 2 * LANES) result[l] = values[from[l] % (2 * LANES)];
  return result;
#else
  return __builtin_shuffle(values, from);
#endif
}

/* Away from a line's ends a node's neighbours lie in a row, and whole registers take them. */
INLINE void add_group(Sum *sum, const Around *around, int group, const Block (*blocks)[SPAN], const intptr_t *near) {
  if (near[SPAN - 1] - near[REACH] != REACH || near[REACH] - near[0] != REACH) {
    add_lines(sum, around, group, blocks, near);
    return;
  }
#define SIXTEEN(n) {0 / n, 1 / n, 2 / n, 3 / n, 4 / n, 5 / n, 6 / n, 7 / n, 8 / n, 9 / n, 10 / n, 11 / n, 12 / n, 13 / n, 14 / n, 15 / n}
  static const int32_t lanes[] = SIXTEEN(1), columns[] = SIXTEEN(DIM);
  const places lane = *(const places *)lanes, column = *(const places *)columns;
  wide parts[PARTS] = {0};
  FOR(l, around->counts[group]) {
    const Line line = around->lines[group][l];
    const REAL *entries = (const REAL *)blocks[line.place], *x = (const REAL *)(line.x + near[0]);
    UNROLLED(p, PARTS)
      parts[p] += *(const wide *)(entries + p * COLUMNS * DIM) * shuffled(*(const wide *)(x + p * COLUMNS), column);
  }
  wide all = (wide)((places)parts[PARTS - 1] & (column < SPAN * DIM - (PARTS - 1) * COLUMNS));
  UNROLLED(p, PARTS - 1) all += parts[p];
  wide total = all;
  UNROLLED(c, COLUMNS - 1) total += shuffled(all, lane + (c + 1) * DIM);
  sum->v[0][0] += (pack){total[0], total[1], total[2], total[3]};
}
#endif

enum { PRODUCT, FIRST_SWEEP, REST_OF_RESIDUAL, FORWARD, BACKWARD, RESIDUAL };

/* FIRST_SWEEP starts from x = 0. It leaves b less the earlier lines' share in `out`, which
 * REST_OF_RESIDUAL completes: together they cost little more than one product. */
INLINE void visit_line(const Stencil *s, int mode, intptr_t plane, intptr_t row, const Node *b, Node *x, Node *out) {
  const intptr_t first = (plane * s->rows + row) * s->length;
  Around around;
  look_around(s, plane, row, x, &around);
  if (mode == FIRST_SWEEP) memset(x + first, 0, s->length * sizeof(Node));
  FOR(step, s->length) {
    const intptr_t k = mode == BACKWARD ? s->length - 1 - step : step, n = first + k, kind = s->kinds[n];
    if (kind < 0) continue;
    intptr_t near[SPAN];
    UNROLLED(o, SPAN) near[o] = s->near_nodes[k][o];
    Sum sum = {0};
    add_group(&sum, &around, mode == FIRST_SWEEP ? EARLIER : mode == REST_OF_RESIDUAL ? LATER : OTHERS, s->table[kind], near);
    if (mode == FIRST_SWEEP) finish(out + n, b + n, -1, &sum);
    add_lines(&sum, &around, OWN, s->table[kind], near);
    if (mode == PRODUCT) finish(out + k, 0, 1, &sum);
    else if (mode == RESIDUAL) finish(out + n, b + n, -1, &sum);
    else if (mode == REST_OF_RESIDUAL) finish(out + n, out + n, -1, &sum);
    else {
      Node left __attribute__((aligned(64)));
      finish(&left, b + n, -1, &sum);
      Sum change = {0};
      add(&change, 0, s->inverses[kind], &left);
      finish(x + n, x + n, 1, &change);
    }
  }
}

/* Columns `first` to `first + count` of row-major vectors, whose nodes are numbered compactly. */
typedef struct {
  intptr_t size, columns, first, count;
  const int32_t *numbers; /* of each owned node of the grid; -1 if it has no entries */
  const int32_t *pieces;  /* of each such node, if there are `sums` */
  const double *scales;
  double (*sums)[DIM][WIDTH];
} Vectors;

#define ENTRY(values, i, c) values[((intptr_t)v->numbers[n] * DIM + (i)) * v->columns + v->first + (c)]
#define EACH_ENTRY UNROLLED(i, DIM) FOR(c, REGISTERS ? v->count : 1)

/* The scaled values on the grid, with their sum over each piece. */
void load(const Vectors *v, const double *restrict values, Node *restrict out) {
  double sums[DIM][WIDTH] = {0};
  intptr_t piece = 0;
  for (intptr_t n = 0; n <= v->size; n++) {
    if (n < v->size && v->numbers[n] < 0) continue;
    if (v->sums && (n == v->size || v->pieces[n] != piece)) {
      EACH_ENTRY v->sums[piece][i][c] += sums[i][c], sums[i][c] = 0;
      piece = n < v->size ? v->pieces[n] : 0;
    }
    if (n == v->size) break;
    EACH_ENTRY {
      const double value = ENTRY(values, i, c) * v->scales[c];
      out[n].v[i][c] = value, sums[i][c] += value;
    }
    if (REGISTERS) UNROLLED(i, DIM) for (int c = v->count; c < WIDTH; c++) out[n].v[i][c] = 0;
  }
}

/* The way back, less each piece's entry of `sums`. */
void store(const Vectors *v, const Node *restrict in, double *restrict values) {
  for (intptr_t n = 0; n < v->size; n++) if (v->numbers[n] >= 0)
    EACH_ENTRY ENTRY(values, i, c) = (in[n].v[i][c] - (v->sums ? v->sums[v->pieces[n]][i][c] : 0)) * v->scales[c];
}

#ifdef SMOOTHER
#define PASS(name, mode) \
  void name(const Stencil *s, const int32_t *planes, intptr_t count, const Node *b, Node *x, Node *out) { \
    FLUSH_TO_ZERO \
    FOR(p, count) FOR(r, s->rows) \
      visit_line(s, mode, planes[mode == BACKWARD ? count - 1 - p : p], mode == BACKWARD ? s->rows - 1 - r : r, b, x, out); \
    RESTORE \
  }
PASS(first_sweep, FIRST_SWEEP)
PASS(rest_of_residual, REST_OF_RESIDUAL)
PASS(forward, FORWARD)
PASS(backward, BACKWARD)
PASS(residual, RESIDUAL)

/* Along one axis, entry n is the sum of weights[n][w] times entry sources[n][w]. */
typedef struct { intptr_t size, width, source_size; const int32_t *sources; const REAL *weights; } Transfer;

/* Adds the tensor product of three transfers of `in` to `out`, or sets it. `line` has room for three. */
void transfer(const Transfer *t, const REAL *restrict in, REAL *restrict out, intptr_t adds, REAL *restrict line) {
  enum { N = DIM * WIDTH };
  const intptr_t length = t[2].source_size * N;
  FLUSH_TO_ZERO
  FOR(p, t[0].size) FOR(r, t[1].size) {
    memset(line, 0, length * sizeof(REAL));
    FOR(i, t[0].width) FOR(j, t[1].width) {
      const intptr_t a = p * t[0].width + i, b = r * t[1].width + j;
      const REAL weight = t[0].weights[a] * t[1].weights[b];
      if (weight == 0) continue;
      const REAL *source = in + (t[0].sources[a] * t[1].source_size + t[1].sources[b]) * length;
      FOR(k, length) line[k] += weight * source[k];
    }
    REAL *target = out + (p * t[1].size + r) * t[2].size * N;
    if (!REGISTERS) {
      /* A node's components share a register, whose last lane the next node overwrites. */
      REAL *nodes = line + length + 4;
      FOR(n, t[2].size) {
        pack sum = {0};
        FOR(w, t[2].width) sum += t[2].weights[n * t[2].width + w] * *(const pack *)(line + t[2].sources[n * t[2].width + w] * N);
        *(pack *)(nodes + n * N) = sum;
      }
      if (adds) FOR(k, t[2].size * N) target[k] += nodes[k];
      else memcpy(target, nodes, t[2].size * N * sizeof(REAL));
    } else FOR(n, t[2].size) {
      REAL sums[N];
      FOR(k, N) sums[k] = adds ? target[n * N + k] : 0;
      FOR(w, t[2].width) {
        const intptr_t a = n * t[2].width + w;
        FOR(k, N) sums[k] += t[2].weights[a] * line[t[2].sources[a] * N + k];
      }
      FOR(k, N) target[n * N + k] = sums[k];
    }
  }
  RESTORE
}
#else
/* `line` has room for one. */
void product(const Stencil *s, const Vectors *v, Node *x, Node *line, double *restrict values) {
  FOR(p, s->planes) FOR(r, s->rows) {
    visit_line(s, PRODUCT, p, r, 0, x, line);
    FOR(k, s->length) {
      const intptr_t n = (p * s->rows + r) * s->length + k;
      if (v->numbers[n] >= 0) EACH_ENTRY ENTRY(values, i, c) = line[k].v[i][c];
    }
  }
}
#endif
