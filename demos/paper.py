"""The macro strain of the RVE experiments in Schmidt, Krüger, Keip and Hesch, arXiv 2112.04563."""

import numpy as np

SIZE = 0.1  # mm
F = np.array([[0.897, 0.5, -0.4], [-0.07, 1.001, -0.1], [0.082, 0.02, 0.997]])
G = np.array(
    [
        [[-0.033, 0.015, -0.02], [0.015, 0.013, 0.043], [-0.02, 0.043, 0.029]],
        [[0.015, -0.005, 0.024], [-0.005, 0.028, 0.028], [0.024, 0.028, 0.014]],
        [[0.023, 0.005, -0.031], [0.005, -0.042, -0.001], [-0.031, -0.001, -0.012]],
    ]
)


def max_error(exact, computed):
    """The paper's E_max: the largest difference of an entry, over the norm of the exact tensor."""
    return np.abs(exact - computed).max() / np.linalg.norm(exact)


def draw_stresses(cells, path, **view):
    """The paper's figure: von Mises stress above and ‖Q‖ below, for each boundary's fields."""
    from matplotlib.figure import Figure

    import dolfinx_iga2 as iga

    figure = Figure(figsize=(10, 8), layout="constrained")
    labels = {"von_mises": "von Mises stress (MPa)", "hyperstress_norm": "‖Q‖ (N/mm)"}
    moves = [fields["displacement"] for fields in cells.values()]
    for row, (name, label) in zip(figure.subplots(2, 2), labels.items()):
        shown = {boundary: fields[name] for boundary, fields in cells.items()}
        iga.plot(shown, row, displacement=moves, label=label, log=name != "von_mises", **view)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def stress_ranges(fields):
    """The least and largest von Mises stress, then the same of ‖Q‖, at the Gauss points."""
    arrays = (fields[name].x.array for name in ("von_mises", "hyperstress_norm"))
    return [float(extreme(values)) for values in arrays for extreme in (np.min, np.max)]
