/* Linear combinations of stencils along one axis. A stencil is [before][offset][after]. */
typedef struct { intptr_t count, width, before, after, offsets_in, offsets_out; } Shape;

/* Stencil n of `out` is the sum over w of weights[classes[n]][w] times stencil sources[n][w]. */
void combine(const Shape *s, const int64_t *classes, const int64_t *sources, const double *weights,
             const double *restrict in, double *restrict out) {
  for (intptr_t n = 0; n < s->count; n++) FOR(w, s->width) {
    const intptr_t source = sources[n * s->width + w];
    if (source >= 0) FOR(o, s->offsets_out) FOR(i, s->offsets_in) {
      const double weight = weights[((classes[n] * s->width + w) * s->offsets_out + o) * s->offsets_in + i];
      if (weight != 0) FOR(b, s->before) {
        double *to = out + ((n * s->before + b) * s->offsets_out + o) * s->after;
        const double *from = in + ((source * s->before + b) * s->offsets_in + i) * s->after;
        FOR(a, s->after) to[a] += weight * from[a];
      }
    }
  }
}
