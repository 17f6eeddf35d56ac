"""The runs that a fit's search may make, each with the reason that a result gives for it."""

from batchfit.ensemble.route import Run

# Single shooting.
SIMULATING = Run("simulating", "every start is fitted, with loose integration")
STIFF = Run("simulating implicitly", "explicit steps could not follow these members")
DISAGREEING = Run("further starts", "the starts so far disagree, or end above the noise level")
REVIVING = Run("reviving", "few starts agree, so the others are drawn anew where the data allow")
POLISHING = Run("polishing the optima", "each optimum near the best needs fine integration")
POLISHING_BEST = Run("polishing the best", "the best start lies in a flat valley")
INTEGRATING_FINER = Run("refining", "the independent simulation asks for finer integration")
SIMULATING_AGAIN = Run("simulating again", "the answers of multiple shooting may be better starts")
GOING_ON = Run("going on", "the independent simulation found a lower misfit beside the answer")

# Multiple shooting, and the objectives that allow model error.
FITTING = Run("fitting", "every start is fitted")
CHALLENGING = FITTING._replace(reason="the fit so far is in doubt, so multiple shooting is tried")
STARTING_ANEW = Run("starting anew", "a simulation from drawn parameters fits better")
REFINING = Run("refining", "the grid, the scheme or the states' scales did not suit the answer")
REFINING_OPTIMA = Run("refining the optima", "a good fit needs a finer grid")
MOVING_A_SWITCH = Run("moving a switch", "a simulation with a switch elsewhere fits better")
REPAIRING = Run("repairing", "the independent simulation disagrees, or the gaps stay open")

# The screened route.
SCREENING = Run("scouting", "weak 4D-Var sorts the starts into their basins cheaply")
CLOSING = Run("closing the gaps", "the best optima of the screening are fitted exactly")

# Process noise, and draws from the posterior.
INTEGRATING = Run("integrating over paths", "the likelihood is wanted at these parameters")
REFITTING = Run("refitting the optima", "the chains begin from each, with its curvature")
WARMING_UP = Run("warming up", "the proposals are fitted to the chains' draws")
SAMPLING = Run("sampling", "the proposals are fixed, and the draws are kept")
SIMULATING_DRAWS = Run("simulating the draws", "their states are wanted")

# The choices that no descent can make.
SCANNING_DELAYS = Run("scanning delays", "the cost has a valley at each of many delays")
CHOOSING_ALPHA = Run("choosing alpha", "alpha is chosen by its out-of-sample error")

# Splicing.
SCATTERING = Run("scattering", "rough fits of the starts supply stretches to join")
STARTING = Run("starting", "the starts supply stretches to join")
SWEEPING = Run("sweeping", "windows that are not at the noise level are searched")
SPLICING = Run("splicing", "the joined stretches are fitted as a whole")
FINISHING = Run("finishing", "a fit at the noise level is converged tightly")
