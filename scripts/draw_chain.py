"""Draw docs/chain.png: from a microstructure to results, narrow enough to read on a phone."""

from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch
from pictures import DOCS, save_figure

DATA, SOLVER, SIDE = ("#f1f3f6", "#5b6472"), ("#dcebf9", "#1f5fa8"), ("#fdeedd", "#b4530a")
WIDTH, HEIGHT, LEFT, RIGHT = 2.3, 0.95, 1.25, 4.05  # inches
# Each box has its column, its row, its colours, a title, a description, and the function to call.
BOXES = [
    (LEFT, 0, DATA, "Microstructure", "a 3D image, a packing\nor a mesh", ""),
    (LEFT, 1, SOLVER, "Cell problems", "the flow in the pores", "homogenise"),
    (LEFT, 2, DATA, "Effective properties", "transport tensor B,\nporosity, area, particles", ""),
    (LEFT, 3, SOLVER, "Cell model", "P2D (DFN), P3D or P4D", "simulate, impedance"),
    (LEFT, 4, DATA, "Results", "voltage, heat, ageing,\nimpedance, fields", ""),
    (RIGHT, 1, SIDE, "Resolved model", "every pore and particle", "compare"),
    (RIGHT, 3, SIDE, "Fitted parameters", "and how sure they are", "fit"),
    (RIGHT, 4, DATA, "Measurements", "cyclers' logs\nand spectra", ""),
]


def middle(row):
    return 6.0 - 1.35 * row


def main():
    figure = Figure(figsize=(5.3, 6.6))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 5.3), ylim=(0, 6.6))
    axes.set_axis_off()
    centred = {"ha": "center", "va": "center"}
    for x, row, (fill, edge), title, words, call in BOXES:
        y = middle(row)
        corner, style = (x - WIDTH / 2, y - HEIGHT / 2), "round,pad=0,rounding_size=0.1"
        axes.add_patch(FancyBboxPatch(corner, WIDTH, HEIGHT, style, fc=fill, ec=edge, lw=1.4))
        axes.text(x, y + 0.27, title, size=13, weight="bold", **centred)
        axes.text(x, y - (0.01 if call else 0.15), words, size=11.5, **centred)
        axes.text(x, y - 0.28, call, size=11.5, family="monospace", color=edge, **centred)

    def arrow(start, end, colour, route="arc3", line="-"):
        look = {"arrowstyle": "-|>", "mutation_scale": 18, "lw": 1.8, "shrinkA": 0, "shrinkB": 0}
        look |= {"color": colour, "connectionstyle": route, "ls": line}
        axes.annotate("", end, start, arrowprops=look)

    half, inner, outer = HEIGHT / 2, LEFT + WIDTH / 2, RIGHT - WIDTH / 2
    for row in range(4):
        arrow((LEFT, middle(row) - half), (LEFT, middle(row + 1) + half), SOLVER[1])
    arrow((inner, middle(0)), (RIGHT, middle(1) + half), SIDE[1], "angle,angleA=0,angleB=90,rad=12")
    arrow((outer + 0.5, middle(1) - half), (inner - 0.03, middle(3) + half - 0.03), SIDE[1])
    axes.text(outer + 0.3, middle(2), "checks the\ncell model", size=12, color=SIDE[1], va="center")
    arrow((RIGHT, middle(4) + half), (RIGHT, middle(3) - half), SIDE[1])
    arrow((outer, middle(3)), (inner, middle(3)), SIDE[1])
    save_figure(figure, DOCS / "chain.png", dpi=130)


if __name__ == "__main__":
    main()
