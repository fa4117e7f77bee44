/* Projected Newton's method with backtracking, for a law's local unknowns.
 *
 * Macros: UNKNOWNS; STARTS; NONNEGATIVE, a flag for each. A lane without a minimum gets NaN.
 */
#define MOST_LOCAL_ITERATIONS 200
/* Squared sizes of a last step, which is still taken: against the unknowns, and as a strain. */
#define RELATIVE_STEP 1e-16
#define STRAIN_STEP 1e-28
#define POTENTIAL_NOISE 1e-14
/* A power law is infinitely steep at its bound. Such an unknown leaves it by the first number, and
 * comes closer again only by the second as a factor. */
#define OFF_BOUND 1e-8
#define TOWARDS_BOUND 1e-3

typedef struct {
  vec y[UNKNOWNS], base[UNKNOWNS], step[UNKNOWNS], potential;
  mask done, is_steep[UNKNOWNS];
  int iterations;
} Local;

static const double starts[] = STARTS;
static const int nonnegative[] = NONNEGATIVE;

INLINE void begin(Local *local) {
  UNROLLED(k, UNKNOWNS) {
    local->y[k] = local->base[k] = splat(starts[k]);
    local->step[k] = splat(NAN), local->is_steep[k] = (mask){0};
  }
  local->potential = splat(INFINITY), local->done = (mask){0}, local->iterations = 0;
}

/* `found` is the potential at y, its slopes, its curvatures and Newton's step. Returns whether the
 * new y needs another look. */
INLINE int improve(Local *local, const vec *found, double modulus) {
  const vec *slope = found + 1, *curvature = slope + UNKNOWNS, *step = curvature + UNKNOWNS;
  const mask is_lower = found[0] <= local->potential + POTENTIAL_NOISE * (modulus + op_fabs(found[0]));
  vec decrement = {0}, size = {0};
  mask leaves[UNKNOWNS], any_leaves = {0}, grows = {0};
  UNROLLED(k, UNKNOWNS) {
    const vec y = local->y[k];
    leaves[k] = (mask){0};
    if (nonnegative[k]) leaves[k] = (y == splat(0)) & (slope[k] < splat(0)) & ~(curvature[k] < splat(INFINITY));
    any_leaves |= leaves[k], local->is_steep[k] |= leaves[k];
    grows |= local->is_steep[k] & (step[k] > 1e-3 * y);
    decrement -= blend(step[k] == splat(0), splat(0), slope[k] * step[k]);
    size += blend(y == splat(0), splat(0), op_fabs(curvature[k]) * y * y);
  }
  const mask is_small = (decrement <= RELATIVE_STEP * size) | ((decrement <= splat(STRAIN_STEP * modulus)) & ~grows);
  const int gives_up = ++local->iterations == MOST_LOCAL_ITERATIONS;
  mask done = is_lower & is_small & ~any_leaves;
  local->potential = blend(is_lower, blend(any_leaves, splat(INFINITY), found[0]), local->potential);
  UNROLLED(k, UNKNOWNS) {
    const vec fresh = blend(any_leaves, blend(leaves[k], splat(OFF_BOUND), splat(0)), step[k]);
    local->base[k] = blend(is_lower, local->y[k], local->base[k]);
    local->step[k] = blend(is_lower, fresh, 0.5 * local->step[k]);
    vec y = local->base[k] + local->step[k];
    if (nonnegative[k]) y = blend(y <= splat(0), blend(local->is_steep[k], TOWARDS_BOUND * local->base[k], splat(0)), y);
    local->y[k] = blend(local->done, local->y[k], gives_up ? splat(NAN) : y);
    done |= y != y;
  }
  local->done |= done;
  return !gives_up && any(~local->done);
}
