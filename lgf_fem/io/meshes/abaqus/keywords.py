"""What is done about each keyword that does not define the mesh. All are squeezed: upper case, without blanks."""

from lgf_fem.geometry.omissions import Omitted


def _words(text: str) -> frozenset[str]:
    return frozenset("".join(word.split()) for word in text.split(","))


# They make or move nodes and elements, so the mesh would be wrong without them.
REFUSED = _words("NMAP, IMPORT, SYMMETRIC MODEL GENERATION, PERIODIC MEDIA")

_FREE = "its nodes move independently here, and its reference node carries nothing. Load or hold its faces instead."
# The name by which `mesh.ignore` accepts each, and what the user loses with it: in any physics, and in elasticity only.
OMITTED: dict[frozenset[str], tuple[Omitted, str]] = {
    _words("TIE"): ("ties", "the bodies that it ties pass no force or heat. Mesh them with shared nodes."),
    _words("MPC, EQUATION"): ("ties", "the nodes that it links are independent here."),
    _words("EMBEDDED ELEMENT"): ("ties", "what it embeds is not joined to its host."),
    _words("CYCLIC SYMMETRY MODEL"): ("ties", "the sector is solved alone, with free sides."),
    _words("CONTACT, CONTACT PAIR, GAP, INTERFACE"): ("contacts", "surfaces that touch pass no force or heat here."),
    _words("MODEL CHANGE"): ("keywords", "every element takes part."),
    _words("SUBMODEL"): ("keywords", "no global model drives the boundary."),
    _words("IMPERFECTION, ADJUST, PARAMETER SHAPE VARIATION"): ("positions", "the nodes stay where they are listed."),
    _words("NODAL THICKNESS"): ("thicknesses", "the sheet has one thickness."),
    _words("DISTRIBUTION"): ("materials", "thickness and material do not vary as it says."),
    _words("ORIENTATION"): ("orientations", "the study's material is the same in all directions."),
}
OMITTED_IN_ELASTICITY: dict[frozenset[str], tuple[Omitted, str]] = {
    _words("RIGID BODY, COUPLING, KINEMATIC COUPLING, DISTRIBUTING COUPLING"): ("couplings", _FREE),
    _words("SHELL TO SOLID COUPLING, FASTENER"): ("ties", "what it joins stays apart."),
    _words("TRANSFORM"): ("orientations", "the study's supports and loads are along the global axes on all nodes."),
    _words("PRE-TENSION SECTION"): ("keywords", "nothing is preloaded."),
    _words("FOUNDATION"): ("springs", "nothing rests on it. Add springs to the study."),
    _words("NONSTRUCTURAL MASS"): ("masses", "it weighs nothing here. Add masses to the study."),
    _words("REBAR, REBAR LAYER"): ("beams", "nothing is reinforced."),
    _words("MATRIX INPUT, MATRIX ASSEMBLE"): ("springs", "its stiffness is left out."),
    _words("DISPLAY BODY"): ("keywords", "its instance is part of the mesh here."),
    _words("ENRICHMENT, CONTOUR INTEGRAL"): ("keywords", "there is no crack but the gaps in the mesh."),
}

# What the study states in its own way: one note covers these, and all that is within a step.
MATERIAL = _words(
    """ELASTIC, DENSITY, PLASTIC, EXPANSION, CONDUCTIVITY, SPECIFIC HEAT, LATENT HEAT, DAMPING, CREEP, DEPVAR,
    USER MATERIAL, USER DEFINED FIELD, USER OUTPUT VARIABLES, HYPERELASTIC, HYPERFOAM, HYPOELASTIC, VISCOELASTIC,
    ANISOTROPIC HYPERELASTIC, MULLINS EFFECT, UNIAXIAL TEST DATA, BIAXIAL TEST DATA, PLANAR TEST DATA, SHEAR TEST DATA,
    VOLUMETRIC TEST DATA, COMBINED TEST DATA, DEFORMATION PLASTICITY, CYCLIC HARDENING, RATE DEPENDENT, POTENTIAL,
    DAMAGE INITIATION, DAMAGE EVOLUTION, DAMAGE STABILIZATION, FAIL STRESS, FAIL STRAIN, SHEAR FAILURE, EOS, VISCOSITY,
    CONCRETE, CONCRETE DAMAGED PLASTICITY, CONCRETE COMPRESSION HARDENING, CONCRETE TENSION STIFFENING,
    CONCRETE COMPRESSION DAMAGE, CONCRETE TENSION DAMAGE, TENSION STIFFENING, DRUCKER PRAGER, DRUCKER PRAGER HARDENING,
    MOHR COULOMB, MOHR COULOMB HARDENING, CRUSHABLE FOAM, CRUSHABLE FOAM HARDENING, POROUS ELASTIC, PERMEABILITY,
    INELASTIC HEAT FRACTION, HEAT GENERATION, JOULE HEAT FRACTION, ELECTRICAL CONDUCTIVITY, MAGNETIC PERMEABILITY,
    DIELECTRIC, PIEZOELECTRIC, ACOUSTIC MEDIUM, DIFFUSIVITY, SOLUBILITY, FLUID CONSTANTS, SPECIFIC GAS CONSTANT"""
)
STATED_BY_STUDY = MATERIAL | _words(
    """MATERIAL, STEP, END STEP, BOUNDARY, CLOAD, DLOAD, DSLOAD, CFLUX, DFLUX, DSFLUX, FILM, SFILM, FILM PROPERTY,
    RADIATE, SRADIATE, TEMPERATURE, INITIAL CONDITIONS, AMPLITUDE, PHYSICAL CONSTANTS, TIME POINTS, STATIC, FREQUENCY,
    HEAT TRANSFER"""
)
# They change nothing; or only the elements, contacts and couplings that are omissions themselves.
HARMLESS = _words(
    """HEADING, PREPRINT, PARAMETER, RESTART, FILE FORMAT, UNIT SYSTEM, OUTPUT, NODE OUTPUT, ELEMENT OUTPUT, NODE PRINT,
    EL PRINT, NODE FILE, EL FILE, FILTER, MONITOR, PRINT, NO ANALYSIS, INTEGRATED OUTPUT SECTION, DESIGN VARIABLES,
    CONTROLS, SECTION CONTROLS, CONSTRAINT CONTROLS, HOURGLASS STIFFNESS, TRANSVERSE SHEAR STIFFNESS, NORMAL,
    DISTRIBUTION TABLE, KINEMATIC, DISTRIBUTING, FASTENER PROPERTY, USER ELEMENT, UEL PROPERTY, SECTION POINTS,
    SURFACE INTERACTION, SURFACE BEHAVIOR, SURFACE SMOOTHING, SURFACE PROPERTY, SURFACE PROPERTY ASSIGNMENT, FRICTION,
    CLEARANCE, COHESIVE BEHAVIOR, GAP CONDUCTANCE, GAP RADIATION, GAP HEAT GENERATION, CONTACT DAMPING,
    CONTACT INCLUSIONS, CONTACT EXCLUSIONS, CONTACT PROPERTY ASSIGNMENT, CONTACT FORMULATION,
    CONTACT INITIALIZATION DATA, CONTACT INITIALIZATION ASSIGNMENT, CONTACT CONTROLS ASSIGNMENT, CONTACT STABILIZATION,
    CONNECTOR BEHAVIOR, CONNECTOR ELASTICITY, CONNECTOR DAMPING, CONNECTOR FRICTION, CONNECTOR STOP, CONNECTOR LOCK,
    CONNECTOR CONSTITUTIVE REFERENCE, GASKET BEHAVIOR, GASKET THICKNESS BEHAVIOR, GASKET ELASTICITY, RELEASE,
    SPRING, DASHPOT, MASS, ROTARY INERTIA, HEATCAP"""
)
