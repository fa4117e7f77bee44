"""Measure every speed and memory figure of docs/performance.md: run.py [section …].

The sections are rve, small, factorisations, macro, sweep, bodies, asymptotic and forms.
"""

import itertools
import statistics
import sys
import tempfile

from common import measure


def row(what, figure, target="", met=None):
    verdict = {None: "", True: "  met", False: "  MISSED"}[met]
    print(f"{what:58s}{figure:>24s}  {target}{verdict}", flush=True)


def rve():
    compiling, stock = measure("rve", "stock")
    row("stock DOLFINx, 12³ Q2: compile, one tangent", f"{compiling:.0f} s, {stock:.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        first = measure("rve", "first_call", DOLFINX_IGA2_CACHE=cache)
    share = first / compiling
    row(
        "first call, empty cache, against that compile",
        f"{first:.1f} s, {share:.2f}×",
        "≤ 0.2×",
        share <= 0.2,
    )
    row("DGEMM", f"{measure('rve', 'dgemm_rate'):.0f} GFlop/s")
    for boundary in ("periodic", "dirichlet"):
        small, large = (measure("rve", "warm", cells, boundary) for cells in (12, 24))
        speedup, growth = stock / small["seconds"], large["seconds"] / small["seconds"]
        goal = ("≥ 100×", speedup >= 100) if boundary == "dirichlet" else ()
        row(
            f"12³ {boundary}, warm, against the stock tangent",
            f"{1e3 * small['seconds']:.0f} ms, {speedup:.0f}×",
            *goal,
        )
        row(
            f"24³ {boundary}, warm, against 12³",
            f"{large['seconds']:.2f} s, {growth:.1f}×",
            "≤ 25×",
            growth <= 25,
        )
        for name, result, limit in (("12³", small, 1), ("24³", large, 3)):
            memory = result["gigabytes"]
            row(f"  {name}: peak memory", f"{memory:.2f} GB", f"< {limit} GB", memory < limit)
            row(f"  {name}: first solve, from rest", f"{result['cold']:.2f} s")
            for stage, (calls, time) in result["stages"].items():
                row(f"  {name}: {stage} ({calls:.1f} a solve)", f"{1e3 * time:.1f} ms")
    time, model = measure("rve", "reduced")
    speedup = large["seconds"] / time
    row(
        "reduced 24³, per point, against the full solve",
        f"{1e3 * time:.2f} ms, {speedup:,.0f}×",
        "≥ 1,000×",
        speedup >= 1e3,
    )
    print(f"  {model}")


def small():
    for cells in (8, 16):
        for boundary in ("dirichlet", "periodic", "periodic-mean"):
            time, speedup = measure("small", "compare", cells, boundary)
            what = f"{cells}² {boundary}, warm, against the first release"
            if speedup is None:
                row(what, f"{1e3 * time:.2f} ms", "needs the git history")
            else:
                row(what, f"{1e3 * time:.2f} ms, {speedup:.1f}×", "≥ 3×", speedup >= 3)


def factorisations():
    for cells in (12, 24):
        for boundary in ("dirichlet", "periodic"):
            times = measure("factorisations", "compare", cells, boundary)
            theirs = times.pop("MUMPS")
            what = f"{cells}³ {boundary}, MUMPS: factorise, solve 1, solve 29"
            row(what, ", ".join(f"{1e3 * time:.3g}" for time in theirs) + " ms")
            for name, ours in times.items():
                gains = [mumps / own for mumps, own in zip(theirs, ours)]
                row(
                    f"  {name}: faster by",
                    ", ".join(f"{g:.1f}×" for g in gains),
                    "> 1×",
                    min(gains) > 1,
                )


def macro():
    tuned, stock = measure("macro", "tangent")
    figure = f"{1e3 * tuned:.2f}, {1e3 * stock:.1f} ms, {stock / tuned:.0f}×"
    row("macro tangent per cell, tuned and stock", figure, "≥ 10×", stock / tuned >= 10)
    (one, tip, _), (two, _, memory) = (measure("macro", "cook", ranks=ranks) for ranks in (1, 2))
    row(
        "full order, one macro cell, on 1 and 2 ranks",
        f"{one:.1f}, {two:.1f} s, {one / two:.2f}×",
        "≥ 1.8×",
        one / two >= 1.8,
    )
    row("  peak memory of a rank", f"{memory:.2f} GB", "< 1 GB", memory < 1)
    time, other, _ = measure("macro", "cook", True)
    row(
        f"monolithic scheme on 1 rank (tip differs by {abs(other[1] / tip[1] - 1):.0e})",
        f"{time:.1f} s, {time / one:.2f}×",
    )


def sweep():
    errors, ratios = [], []
    for seed in range(48):
        error, ratio, seconds, description = measure("sweep", "compare", seed)
        errors.append(error)
        ratios.append(ratio)
        print(f"{seed:4d}: error {error:.2f}, time {ratio:.2f}× {seconds:.1f} s; {description}")
    error, ratio = max(errors), max(ratios)
    row("reduced model: worst error over the tolerance", f"{error:.2f}", "≤ 1", error <= 1)
    row("  worst time over the full order's", f"{ratio:.2f}×", "≤ 1.3×", ratio <= 1.3)
    row("  median time", f"{statistics.median(ratios):.2f}×")


def bodies():
    """The table of docs/size-effects.md."""
    by_rows, gaps = {}, []
    for name in ("hole", "lattice", "lattice_cut", "stiff", "layers", "skew"):
        for drive, own in itertools.groupby(measure("bodies", "errors", name), lambda r: r[0]):
            columns = []
            for _, rows, *errors, gap in own:
                columns.append(" / ".join(f"{100 * error:+.1f}" for error in errors))
                by_rows.setdefault(rows, []).append([abs(100 * error) for error in errors])
                gaps.append(gap)
            print(f"| {name} | {drive} | {' | '.join(columns)} |", flush=True)
    for summary in (statistics.median, max):
        columns = (" / ".join(f"{summary(e):.1f}" for e in zip(*own)) for own in by_rows.values())
        print(f"| **{summary.__name__}** | | {' | '.join(columns)} |")
    row("largest gap to the stored figures", f"{max(gaps):.0e}", "≤ 1e-7", max(gaps) <= 1e-7)


def asymptotic():
    for dim, reduced in itertools.product((2, 3), (False, True)):
        first, second = measure("bodies", "cost", dim, reduced)
        what = f"asymptotic run over a first-order one, {dim}D{', reduced' * reduced}"
        row(what, f"{second:.1f} s, {second / first:.2f}×", "≤ 1.1×", second <= 1.1 * first)


def forms():
    for name in ("biharmonic", "gradient elasticity"):
        ours, stock, nutils = measure("forms", "compare", name)
        row(
            f"{name}: over stock Lagrange",
            f"{ours:.3f} s, {ours / stock:.2f}×",
            "≤ 1.3×",
            ours / stock <= 1.3,
        )
        row(
            f"{name}: nutils over this",
            f"{nutils:.2f} s, {nutils / ours:.1f}×",
            "≥ 10×",
            nutils / ours >= 10,
        )
    for cells in (250, 500, 1000):
        dofs, *costs = measure("forms", "scaling", cells)
        figure = "{:.2f} µs, {:.2f} µs, {:.2f} kB".format(*(1e6 * cost / dofs for cost in costs))
        row(f"{dofs:,} dofs: set-up, assembly and memory per dof", figure)


if __name__ == "__main__":
    sections = {
        part.__name__: part
        for part in (rve, small, factorisations, macro, sweep, bodies, asymptotic, forms)
    }
    if not set(sys.argv[1:]) <= set(sections):
        sys.exit(__doc__)
    for name in sys.argv[1:] or sections:
        sections[name]()
