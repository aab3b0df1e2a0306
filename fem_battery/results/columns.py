"""The names of the columns that say where a cell's voltage and its energy go."""

ENERGY = "Discharge energy [W.h]"
ANODE_POTENTIAL = "Anode potential [V]"
ELECTRODE_POTENTIALS = "Negative electrode potential [V]", "Positive electrode potential [V]"
OPEN_CIRCUIT_VOLTAGE = "Open-circuit voltage [V]"
# Each is positive on discharge. They add up to the open-circuit voltage less the cell's.
LOSSES = (
    "Negative particle diffusion loss [V]",
    "Positive particle diffusion loss [V]",
    "Negative reaction loss [V]",
    "Positive reaction loss [V]",
    "Electrolyte concentration loss [V]",
    "Electrolyte ohmic loss [V]",
    "Solid ohmic loss [V]",
    "Contact loss [V]",
)
MIXING_HEAT = "Heat of mixing [W]"
HEATS = "Ohmic heat [W]", "Reaction heat [W]", "Entropic heat [W]", MIXING_HEAT
TOTAL_HEAT = "Total heating [W]"
