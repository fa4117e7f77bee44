#include <string.h>
#pragma GCC optimize("O3")
#define INLINE static inline __attribute__((always_inline))

/* out[i][r][j] = sum over s of op[r * row + s * column] * in[i][s][j] */
INLINE void contract(double *restrict out, const double *restrict in, const double *restrict op,
                     int before, int rows, int columns, int after, int row, int column) {
  for (int i = 0; i < before; i++)
    for (int r = 0; r < rows; r++)
      for (int j = 0; j < after; j++) {
        double sum = 0;
        for (int s = 0; s < columns; s++)
          sum += op[r * row + s * column] * in[(i * columns + s) * after + j];
        out[(i * rows + r) * after + j] = sum;
      }
}

INLINE void weigh(double *restrict out, const double *restrict in, const double *restrict weights,
                  int before, int count, int after) {
  for (int i = 0; i < before; i++)
    for (int r = 0; r < count; r++)
      for (int j = 0; j < after; j++)
        out[(i * count + r) * after + j] = weights[r] * in[(i * count + r) * after + j];
}
