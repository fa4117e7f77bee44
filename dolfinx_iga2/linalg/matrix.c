/* The product with a symmetric block matrix (see matrix.py). Macro: DIM, the block size. */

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
