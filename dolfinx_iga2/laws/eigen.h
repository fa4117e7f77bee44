/* Eigenvalues in ascending order, and then the matrix with their vectors as columns, by Jacobi's
 * rotations. A tensor that is not symmetric gets NaN. */
#define MOST_SWEEPS 12
#define SQUARED_ASYMMETRY 1e-16
#define SQUARED_REST 1e-33

typedef struct { vec parts[12]; } Eigen;

INLINE void exchange(mask m, vec *a, vec *b) {
  const vec first = *a;
  *a = blend(m, *b, first), *b = blend(m, first, *b);
}

INLINE Eigen eigen(int n, vec a[3][3]) {
  vec v[3][3], size = {0}, asymmetry = {0};
  UNROLLED(i, n) UNROLLED(j, n) {
    v[i][j] = splat(i == j), size += a[i][j] * a[i][j];
    asymmetry += (a[i][j] - a[j][i]) * (a[i][j] - a[j][i]);
  }
#define OFF(i, j) a[(i) < (j) ? (i) : (j)][(i) < (j) ? (j) : (i)]
  FOR(sweep, n == 2 ? 1 : MOST_SWEEPS) {
    if (n == 3 && !any(a[0][1] * a[0][1] + a[0][2] * a[0][2] + a[1][2] * a[1][2] > SQUARED_REST * size)) break;
    UNROLLED(pair, 2 * n - 3) {
      const int p = pair / 2, q = pair ? 2 : 1, r = 3 - p - q;
      const vec gap = 0.5 * (a[q][q] - a[p][p]), off = a[p][q];
      const vec root = op_sqrt(gap * gap + off * off), along = op_fabs(gap) + root;
      const mask rests = root <= splat(1e-150);
      const vec across = blend(gap < splat(0), -off, off), inverse = 1 / op_sqrt(2 * root * along);
      const vec c = blend(rests, splat(1), along * inverse), s = blend(rests, splat(0), across * inverse);
      const vec shift = blend(rests, splat(0), across * off / along);
      a[p][p] -= shift, a[q][q] += shift, a[p][q] = splat(0);
      if (n == 3) {
        const vec first = OFF(r, p);
        OFF(r, p) = c * first - s * OFF(r, q), OFF(r, q) = s * first + c * OFF(r, q);
      }
      UNROLLED(i, n) {
        const vec first = v[i][p];
        v[i][p] = c * first - s * v[i][q], v[i][q] = s * first + c * v[i][q];
      }
    }
  }
  UNROLLED(pair, 2 * n - 3) {
    const int p = pair % 2, q = p + 1;
    const mask m = a[p][p] > a[q][q];
    exchange(m, &a[p][p], &a[q][q]);
    UNROLLED(i, n) exchange(m, &v[i][p], &v[i][q]);
  }
  Eigen result = {0};
  UNROLLED(k, n) {
    result.parts[k] = blend(asymmetry > SQUARED_ASYMMETRY * (1 + size), splat(NAN), a[k][k]);
    UNROLLED(i, n) result.parts[n * (i + 1) + k] = v[i][k];
  }
  return result;
}

__attribute__((noinline, unused, optimize("O2"))) static Eigen op_eigen2(const vec *t) {
  return eigen(2, (vec[3][3]){{t[0], t[1]}, {t[2], t[3]}});
}

__attribute__((noinline, unused, optimize("O2"))) static Eigen op_eigen3(const vec *t) {
  return eigen(3, (vec[3][3]){{t[0], t[1], t[2]}, {t[3], t[4], t[5]}, {t[6], t[7], t[8]}});
}
