/* Level-1 operations on each column of row-major arrays, in one pass and without temporaries. */

/* Whole rows are taken together, so that few columns still fill the vector registers. */
#define RUN 32

static intptr_t run_length(intptr_t columns) { return columns * ((RUN + columns - 1) / columns); }

void dots(intptr_t size, intptr_t columns, const double *a, const double *b, double *out) {
  const intptr_t run = run_length(columns);
  double sums[run];
  FOR(k, run) sums[k] = 0;
  for (intptr_t start = 0; start < size; start += run) {
    const int count = size - start < run ? size - start : run;
    FOR(k, count) sums[k] += a[start + k] * b[start + k];
  }
  FOR(k, run) out[k % columns] += sums[k];
}

/* y = keep y + add x */
void combine(intptr_t size, intptr_t columns, const double *keep, double *restrict y,
             const double *add, const double *restrict x) {
  const intptr_t run = run_length(columns);
  double keeps[run], adds[run];
  FOR(k, run) keeps[k] = keep[k % columns], adds[k] = add[k % columns];
  for (intptr_t start = 0; start < size; start += run) {
    const int count = size - start < run ? size - start : run;
    FOR(k, count) y[start + k] = keeps[k] * y[start + k] + adds[k] * x[start + k];
  }
}
