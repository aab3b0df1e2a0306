"""The names of the columns that say where a cell's voltage, energy and lithium go."""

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
# A temperature field adds the rest of these. The two heats add up to the integral of the heating.
TEMPERATURE = "Temperature [K]"
LEAST_TEMPERATURE, GREATEST_TEMPERATURE = "Minimum temperature [K]", "Maximum temperature [K]"
HEAT_STORED, HEAT_REMOVED = "Heat stored [J]", "Heat removed [J]"

# A cell that ages has those of these that its mechanisms need. They add up to its total lithium.
IN_PARTICLES, IN_ELECTROLYTE = "Lithium in particles [A.h]", "Lithium in electrolyte [A.h]"
LOST_TO_SEI, LOST_TO_CRACKS = "Lithium lost to SEI [A.h]", "Lithium lost to SEI on cracks [A.h]"
PLATED, DEAD = "Plated lithium [A.h]", "Dead lithium [A.h]"
LOST_WITH_MATERIAL = "Lithium lost with active material [A.h]"
LITHIUM_LOSSES = PLATED, DEAD, LOST_TO_SEI, LOST_TO_CRACKS, LOST_WITH_MATERIAL
# Means over an electrode, each after "Negative " or "Positive ".
SEI_THICKNESS, POROSITY, LAM = "SEI thickness [m]", "porosity", "LAM [%]"
STRESS, CRACKS = "surface hoop stress [Pa]", "crack length [m]"
