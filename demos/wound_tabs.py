"""What does a 21700 cell gain at 2C from tabless foils, and where do tabs crowd the current?"""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import fem_battery as fb

coarse = fb.Resolution(elements=(2, 1, 2), degree=1, radial_elements=3, tolerance=1e-3)
designs = {"A tab at one end of each foil": ("outer", "inner"), "Tabless": ("bottom", "top")}
figure = Figure(figsize=(12, 3.8), layout="constrained")
panels, voltages = figure.subplots(1, 3), []
for panel, (name, (negative, positive)) in zip(panels[1:], designs.items(), strict=True):
    roll = fb.Wound(
        inner_radius=2e-3,
        height=0.065,
        negative_collector=fb.Collector(thickness=12e-6, tabs=fb.Tab(edge=negative)),
        positive_collector=fb.Collector(thickness=16e-6, tabs=fb.Tab(edge=positive)),
    )
    step = "Discharge at 2C for 5 seconds"
    solution = fb.simulate("lgm50", step, model=fb.P3D(roll), resolution=coarse, period=0.1)
    panels[0].plot(solution.time, solution.voltage, label=name)
    voltages.append(solution.voltage[-1])

    # The current through the separator, at the end.
    fields = solution.fields
    separator = abs(fields.unrolled[:, 0] - 91e-6) < 7e-6
    current = np.hypot(*fields.at("Ionic current [A/m2]", -1)[separator].T)
    x, y = 1e3 * fields.points[separator].T
    image = panel.tripcolor(x, y, current, vmin=80, vmax=140, shading="gouraud")
    panel.add_patch(Circle((0, 0), 2.2, color="white"))
    panel.set(title=name, aspect="equal", xlabel="x [mm]", ylabel="y [mm]")

print(f"Tabless foils gain {1e3 * (voltages[1] - voltages[0]):.0f} mV.")
panels[0].set(xlabel="Time [s]", ylabel="Voltage [V]")
panels[0].legend()
figure.colorbar(image, label="Current through the separator [A/m²]")
figure.savefig("wound_tabs.png")
