"""The numbers that decide a verdict or a model, each under the suite of `python -m bench` that set it.
Limits on work, and the constants of a method or a statistic, stay beside their code."""

# verdicts: could a wrong x have fitted as well?

FALSE_FITS = -6.9  # the logarithm of how many are tolerated: 1 in 1000
ALIKE_FRAMES_MARGIN = 40.0  # planes and scans repeat one another, and have false minima down to e^-40
OVERWHELMING = -30.0  # the same logarithm, below which two votes are enough
OVERWHELMING_FOR_ANY = -150.0  # that count assumes a random A, so any other needs a wide margin
LEAST_SPARE = 16  # measurements; a model that was chosen to suit fewer can suit any
SAME_FIT = 1.5  # residuals between two images. Noise splits a minimum into near twins
NEVER_SAME = 0.3  # of the spread of y, however large the residual
AS_GOOD = 1.01  # a rival's residual, over that of x
TWIN_REACH = 0.1  # beyond the residual of an exact twin, or twice that; a worse one gets no descent
ROUGH_TWIN = 0.3  # of the spread of y, which a beam's twin may leave besides, as its centre is not exact
OWN_TWIN = 5.0  # error bars. A real x lies twice its error from its conjugate, and that may be twice the bar
FAR_TWIN = 0.5  # of A x: a twin that differs by this is another answer, however noisy y is
SYMMETRIC_MASKS = 0.7  # their correlation with their mirror image; with less, no twin fits within the noise
FREE_REMAINDER = 0.03  # of a random vector with entries of size 1, a free direction keeps more
LARGEST_ERROR = 0.3  # from noise alone, and still a recovery
DOUBTFUL_ERROR = 0.1  # from which the error bar gets a second opinion

# recovery: how much agreement a fit needs

FEW_FOR_DESCENT = 1.8, 1.4  # oversampling, real and complex, below which message passing comes first
AMPLE_OVERSAMPLING = 8  # with less, all descents can share a false minimum, so one vote must be a climber's
ONE_VOTE_OVERSAMPLING = 2.4  # from which a close fit through a random A needs no other
FAR_WORSE = 1.6  # times its residual, at which that must still hold
OUTCLASSED = 8.0  # times the best residual: an attempt that shows how high false minima lie
CLEAR_LEAD = 12.0  # twice the log-likelihood, beyond which other noise would not change places

# solution: what may be taken for granted

PAYING_SWEEP = 0.6  # of the residual that a sweep may leave; any slower, and a descent does better
GAUSSIAN_SHRINK = 0.25  # a sweep shrinks a tracer by exp(-0.42 * oversampling) if A is Gaussian
GAUSSIAN_DESCENT = 1.5  # times the rate at which a heavy ball then shrinks the gradient
NOISY = 1e-3  # a residual that is a thousand times the rounding of single precision
SAME_NOISE = 1.1  # times an earlier residual, beyond chance: its evidence still holds

# verdicts and detectors: is the model wrong, and what does it lack?

SUSPECT_RESIDUAL = 0.05  # which a wrong model explains as well as noise does
POOR_FIT = 0.25  # a residual at which x itself may be wrong, and the residuals say little
UNEXPLAINED = 0.72  # noise, as a share of the spread of y, that an unrelated x leaves too
STRUCTURED = 0.33  # a pattern in the residuals, as a share of that spread
POWER_LEAD = 0.85  # the most that the root or the square of y may leave, to count as clearly better
COMPLEX_LEAD = 0.7  # the same for a complex x
FAINT_BACKGROUND = 0.15  # of the light; a fainter one is hard to tell from an imaginary part
CHECKERBOARD = 0.3  # the anticorrelation of neighbours in x that no picture has
LEAST_DIVERSITY = 0.1  # of signals, below which gains could stand in for them
MODEL_OVERSAMPLING = 1.75  # below which residuals say nothing of the model
CLEAR_NOISE_LAW = 20.0  # twice the log-likelihood that it takes to leave even noise on the amplitudes
DARK_EXPOSURE = 0.02  # of the expected light: bad, not dim
SUSPECT_DRAG = 1.15  # times the plain residual, at the x of a model with gains or outliers: they may be false
FALSE_DRAG = 2.0  # the same, which true ones do not reach, as x takes up at most half of them
CLEAR_SPOT = 15.0  # times the roughness of a frame; the brightest patch of speckle stays below 8
SPIKE = 3.0  # times the contrast to its neighbours that the optics can give a pixel
FAINT_SPIKE = 0.2  # of the brightest pair in a frame; a pixel has to stand out from that too
LONGER_EXPOSURE = 2.0  # times the next lower gain, in frames that have under half the light: no flicker
GAMMAS = 0.3, 1.6  # that a detector may have,
ROOT_GAMMAS = 0.475, 0.53  # but for these, which amplitudes have. Video cameras use 0.45
SQUARED_GAMMA = 1.15  # from which "amplitudes" are more likely counts over a dark level
TERM_LEAD = 0.02  # of the variance of a measurement that was left out, that a blur or a gamma has to explain
REFERENCE_LEAD = 0.1  # the same for a reference, which costs a copy of A and a new start
MOST_OUTLIERS = 0.4  # of a signal's measurements; with more, another x may explain them

# verdicts:wrong-models, on its tuning half

HIDDEN_ERROR = 3.0  # of x, for each unit of the pattern that is left in the residual
HIDDEN_IN_PLANES = 14.0  # the same, times the unknowns over the spare measurements: planes are much alike
USEFUL_ERROR = 0.25  # the largest bar of a success that a pattern has widened
USEFUL_IF_MODELLED = 0.2  # the largest through a matrix, where more was fitted than x
SUSPECT_MODE = 0.12  # a residual from which a second mode may be strong enough to mislead the fit
BEST_MODE = 1.2  # chi-square variables for each degree of freedom: the best second mode that noise offers
COUNTED = 1.2  # times the variance of counting, that the residual in the dark may have
HARMLESS_BLUR = 0.6  # pixels; more erases detail that a well-conditioned A would show
AMPLIFIED = 3.0  # times the error that the same noise makes through a Gaussian A
PROMISE = 0.01  # of the residuals' variance, that a blur or a gamma must promise before it is tried
PROMISE_IN_IMAGES = 0.003  # where x has taken up most of its effect

# calibration: many signals as evidence for one another

LIKE_NOISE = 1.1  # times the residual of signals as bright, beyond chance. A false minimum leaves far more
FAINT_PATTERN = 0.01  # of the residuals' variance. Many residuals show even a trifle
ODD_SIGNALS = 0.03  # the share that is not white, from which the model is chosen anew for all
RAISED_FLOOR = 0.03  # of the mean intensity: a dark level that has to go before the first fit
AMPLE_FOR_SWEEPS = 3.5  # measurements for each degree of freedom, from which sweeps start faster than VAMP
UNLIT = 3.0  # times the variance in the dark, below which y without speckle holds no light

# priors

LARGEST_PRIOR_ERROR = 0.2  # of a success, if all of the residual were due to x
BLIND, BLIND_IF_EXACT = 0.2, 1e-3  # of the usual answer of A to a change of x
BLIND_IF_HELD = 0.5  # the same for held rows; those that repeat fitted ones answer less in proportion
COHERENT = 0.95  # the cosine between the images of two basis vectors that can stand in for each other
ROUGHER_TWIN = 1.5  # by which a prior tells x from its twin
SPARSE_OVERSAMPLING = 8  # of an inexact sparse fit; with less it can absorb a dense remainder
CLOSE_PREDICTION = 0.03  # a held-out residual that no other start needs to confirm
NOT_OVERFITTED = 0.6  # the fitted over the held-out residual, down to which it shows the noise as it is

# pupils: residuals of the amplitudes, beside the noise

CLOSE_PUPIL = 0.07  # which no false minimum reaches, so no other start has to confirm it
LARGEST_PUPIL_MISFIT = 0.16  # of a success. A lobe of light in the wrong place leaves 0.2
MOST_STRETCH = 2.0  # of the distances; with no limit, the twin fits with the planes in reverse
LARGEST_PUPIL_NOISE = 0.15  # radians rms; twice that is still a recovery

# pattern: a compact object from one. A start's cost is about the logarithm of its squared residual.

AREA_COST = 20.0  # by share of the measurements. Noise alone asks for 4; errors of the model fit more easily
SIZE_COST = 0.3  # by the logarithm of the area, which decides where that share is small, as in volumes
USUALLY_UNREACHED = 0.4  # of a real pattern's residual: in speckles too fine for the support
UNREACHED_WEIGHT = 8.0  # of what goes beyond that
LIKE_COST = 0.05  # a start that costs this much more counts 1/e: 2.5% of the residual
# Added to that, times root(area) / measurements: four standard deviations of a fit to noise.
LIKE_COST_BY_NOISE = 16.0
SAME_OBJECT = 0.22  # the distance of two aligned starts
PATTERN_VOTES = 3  # independent starts that end at the best object
LARGEST_PATTERN_ERROR = 0.22  # errors above 0.3 had bars from 0.24, and real patterns have up to 0.2
# The distance of x from the spot whose far field has no phase. A dome has 0.37, and a Gaussian 0.
LEAST_FRINGES, FRINGES_IN_BARS = 0.15, 2.5
WIDEST_OBJECT = 0.55  # of the field. Beyond a half its autocorrelation wraps around
LEAST_VISIBILITY = 0.02  # of the smoothest part of the object, beside the beamstop
OFF_CENTRE = 0.1  # turns of phase across the object, which a real one cannot take up
LEAST_TRANSFER = 0.5  # of the phase retrieval transfer function, at the resolution

# ptychography: fitted instruments. A score is the share of the baseline's squared residual that is left.

SIGNIFICANT = 4.0  # standard errors by which a prediction beats its baseline; shuffled frames stay below
WIDE_LEAD = 0.85  # explained, which needs no such test
LEAST_SHARE = 0.6  # explained, of what is not noise, for a success
AMPLE_SHARE = 0.75  # the same, from which another start has little to win
LEAST_EXPLAINED = 0.25  # of all that varies; with less, x is largely noise, unless
HALVES_AGREE = 0.5  # two halves correlate this well: then all frames give twice as much signal as noise,
SIGNIFICANT_IF_DIM = 8.0  # and the lead is this clear,
LOW_DOSE = 0.6  # and noise is this much of the residual. Electrons that hit several pixels leave 0.7
FAIR_SHARE = 0.25  # explained, of what the nearest frame leaves beyond noise. Garbled pictures reach 0.1
SIGNIFICANT_IF_UNSEEN = 3.0  # the lead over it, on frames that chose nothing: one chance in a thousand
MOST_LED_SCALE = 0.2  # its logarithm. A ruler errs by a few percent
STANDS_OUT = 1.4  # a slope or a curvature, over all else that is smooth. Photographs stay below 1.2
MATERIAL_TRADE = 0.03  # of x; a lesser slope or curvature is not worth a word
WORTHWHILE_GAIN = 0.012  # of the score, that has to go within a setup's patience
ROOTS_LEAD = 0.05  # of the score, by which the roots of y win; those of amplitudes lose by ten times that
ROOTS_TIE = -0.45  # the same, down to which the fit does not tell. Real intensities have reached -0.37
CLEAN_SCORE = 1e-3  # below which even small terms show, and needless ones hold up the descent
NOISY_SCORE = 0.02  # above which the last gains of a large scan are lost in its noise
NEARLY_EXACT = 0.01  # a residual so small that fitting on does no harm
NEGLIGIBLE = 2e-3  # a change of the amplitudes that is not worth a term
MATERIAL_PULL = 0.1  # of the squared residual, for gains to come in. An unfinished fit pulls by up to 0.08
FLICKER = 0.08  # the scatter of bright-field frames that a sample alone does not cause
NEEDLESS_FITTED, NEEDLESS_HELD = 0.15, 0.025  # a term goes if the misfit and the score rise by less
ACTIVE_FRAMES = 25  # in which its neighbours see light; a pixel like them sees none with odds of e^-25
MARKER_JUMP = 100.0  # between a value and the next lower one; light has everything in between
FLAT_FLOOR = 0.25  # of an offset, by which the dimmest fifth may differ; a beam's tails differ by 1 or more
MATERIAL_FLOOR = 0.03  # of the mean light; a lower one is left to the fitted background
WEAK_LINK = 0.35  # of the typical light; a descent that stops early may carry no phase across less
SLOW_LINK = 0.55  # the same, across which it may have carried only a part of it
FAINT_LINK = 0.05  # of the change that flipping a part makes; the fitted tails of a probe show up to 0.015
ISOLATED = 8.0  # times the residuals around it: an outlier, and not the peak of a patch
RIDGE = 0.01  # of the usual curvature. An early stop leaves weaker directions alone, and so does the bar

# planes: what the stage and the edges add to the model

STAGE_PULL = 0.002  # of the loss, that a term promises before it is tried; x has taken up most of its effect
STAGE_GAIN = 0.01  # of the noise's variance, that it has to take away in the end
PLAIN_NEED = 0.2  # the same, from which it needs no trial
MOST_STRAY = 0.5  # of the span of the distances, by which their corrections may differ in a success
EDGE_EXCESS = 2.0  # the squared residual at the edges over that further in; a cut sample gives 7 or more
MARGIN_GAIN = 0.03  # as STAGE_GAIN. The margin's unknowns can be counted only roughly
SMOOTH_FIELD = 0.8  # the correlation of neighbours in an x that has a smooth phase to speak of
BRIGHT_FIELD = 0.25  # of the light in the plane wave, which then has no room for vortices of any size
CLEAR_FOCUS = 0.97  # the blur at the focus, over the usual one; a random field stays above it
SLOW_PACE = 2e-4  # of the loss in a step, at which the descent on a smooth field ends
SAME_LOSS = 0.15  # of the loss, by which an attempt that has joined the best fit may still lie above it
CLEAR_MATCH = 6.0  # standard deviations of the correlation of two planes; chance reaches 5
