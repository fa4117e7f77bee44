/* One value for each of LANES points or cells, in GCC's vector extension.
 * Arrays of these must be aligned to their size. */
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef void kernel(const vec *z, vec weight, const double *p, vec *out, intptr_t stride);
#define INLINE static inline __attribute__((always_inline))
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 16") FOR(i, n)

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec blend(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }

INLINE int any(mask m) {
  int64_t bits = 0;
  UNROLLED(l, LANES) bits |= m[l];
  return bits != 0;
}

#ifdef DIM
/* Of a matrix M(i, k) that takes its indices modulo DIM. */
#define COFACTOR(M, i, k) \
  (DIM == 2 ? ((i) == (k) ? 1.0 : -1.0) * M(i + 1, k + 1) \
            : M(i + 1, k + 1) * M(i + 2, k + 2) - M(i + 1, k + 2) * M(i + 2, k + 1))

/* det F of a packed strain with one entry every `stride` vectors. */
INLINE vec determinant(const vec *z, int stride) {
#define Z(k) z[k * stride]
  if (DIM == 2) return Z(0) * Z(3) - Z(1) * Z(2);
  return Z(0) * (Z(4) * Z(8) - Z(5) * Z(7)) - Z(1) * (Z(3) * Z(8) - Z(5) * Z(6)) +
         Z(2) * (Z(3) * Z(7) - Z(4) * Z(6));
}
#endif
