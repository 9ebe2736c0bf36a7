"""The checks behind a success, in the order in which they are made. The first that fails stands."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from .._base.arrays import Array
from .._base.status import Status
from .._maps.structure import Structure
from .._model.parameters import GAIN
from . import error, evidence, prediction, priors, rivals, uniqueness, wrong_models
from .case import Case

EXACT, FITTED, STATIONARY, AMBIGUOUS = Status.EXACT, Status.FITTED, Status.STATIONARY, Status.AMBIGUOUS


@dataclass(frozen=True, eq=False)
class Check:
    name: str
    fails: Callable[[Case], Array]  # for each signal; NaN where time ran out
    demotes: Mapping[Status, Status]  # it is asked of these statuses alone
    cause: str
    remedy: str
    keeps_error: bool = False  # whether the error bar still means something
    needs: Callable[[Case], object] = lambda case: True  # of a case, for the check to apply
    with_prior: bool = False  # it is also made where a prior stands in for measurements
    asks: str = ""  # what passing means, for the manual's list of checks

    def applies(self, case: Case) -> bool:
        return bool(self.needs(case)) and (self.with_prior or not case.leans_on_prior)


_UNDETERMINED = dict.fromkeys((EXACT, FITTED, STATIONARY), AMBIGUOUS)
_NOT_UNIQUE = dict.fromkeys((EXACT, FITTED), AMBIGUOUS)
_WRONG_MODEL = dict.fromkeys((FITTED, STATIONARY), STATIONARY)
_CHECK_THE_MODEL = (
    "Check the units and values that A was made from, and that y is in the order of A's rows or frames."
)

CHECKS = (
    Check(
        "the prior obeyed",
        priors.disobeys,
        _WRONG_MODEL | {EXACT: AMBIGUOUS},
        "x fits to a residual of {residual}, but the data do not bear out the prior: x does not obey it, or "
        "the measurements are too few or too noisy to show that.",
        "Add measurements, or try another prior.",
        with_prior=True,
        needs=lambda case: case.evidence is not None,
        asks="With a prior, the residual implies an error under 0.2. Unrelated sparse signals would not fit "
        "as closely, and the coefficients stand clear of the noise. Three starts end at a compact object.",
    ),
    Check(
        "nowhere for an error to hide",
        priors.can_hide_errors,
        _NOT_UNIQUE,
        "x obeys the prior and fits to a residual of {residual}, but A hardly sees some simple changes of x, "
        "so other signals may do both as well.",
        "Add measurements, or use random ones, such as a random phase mask.",
        with_prior=True,
        needs=lambda case: case.leans_on_prior,
        asks="Where a prior stands in for measurements, A answers to waves, to each unknown and to what the "
        "fit leaves free, and no other x on the support fits. Holograms, Fourier rows and repeated rows or "
        "columns fail. Most other checks are then skipped. One pattern is sampled finely enough, has enough "
        "of its centre, and fresh noise does not move its object far.",
    ),
    Check(
        "a prior that tells twins apart",
        priors.has_simple_twin,
        _NOT_UNIQUE,
        "x obeys the prior and fits to a residual of {residual}, but so does a shifted or mirrored twin that "
        "has the same Fourier magnitude.",
        "Add a different mask.",
        with_prior=True,
        needs=lambda case: case.evidence is not None and case.problem.map.framed,
        asks="With a prior and an imaging operator, the twin with the same Fourier magnitude is rougher "
        "than x. A sparse image from one mask fails. Starts that fit one pattern equally well agree.",
    ),
    Check(
        "enough measurements",
        evidence.has_too_few_measurements,
        _UNDETERMINED | {Status.LIMIT: AMBIGUOUS},
        "There are too few distinct good measurements to determine x: it takes more than {limit} for each "
        "unknown, and {enough} to be safe.",
        "Add measurements, or give a support as the constraint.",
        asks="There are more distinct good rows than degrees of freedom: n (real) or 2n (complex), and the "
        "model's. Two masks or planes fail, as their equal energies leave only 2n - 1 facts.",
    ),
    Check(
        "an operator that can tell",
        lambda case: case.lit & bool(case.problem.map.non_uniqueness),
        _UNDETERMINED,
        "The data cannot determine x: {non_uniqueness}.",
        "Add masks or planes.",
        asks="A is not a single Fourier magnitude in one dimension.",
    ),
    Check(
        "some light",
        evidence.has_no_light,
        _UNDETERMINED | {AMBIGUOUS: AMBIGUOUS},
        "y is unlit, so x is 0: it varies no more than the detector's noise, or has no value above 0.",
        "If too much background was subtracted, pass the values as they were measured.",
        asks="y is not 0 only because it was clipped. Among many signals, it holds more than the detector's "
        "noise.",
    ),
    Check(
        "gains apart from x",
        uniqueness.has_gains_for_signals,
        _UNDETERMINED,
        "The signals are so alike that gains could stand in for any x.",
        "Fit gains only to signals that differ.",
        needs=lambda case: GAIN in case.problem.model.fitted and not case.problem.map.framed,
        asks="Signals that share fitted gains differ.",
    ),
    Check(
        "no free direction",
        uniqueness.has_free_direction,
        _UNDETERMINED,
        "The data do not determine x: A has dependent columns (or nearly so), too few independent rows, "
        "or groups of unknowns that no measurement links.",
        "Drop or merge such unknowns, or add measurements that tell them apart.",
        # Such a scan has many in its dim parts, and its search names those that matter.
        needs=lambda case: (
            not case.problem.map.self_calibrating or (case.prediction and case.prediction.open)
        ),
        asks="A random change of x, followed through the linearised problem, dies away, so the global phase "
        "is the only continuous freedom. With a fitted instrument, held-out frames stand in for this.",
    ),
    Check(
        "linked unknowns",
        uniqueness.falls_apart,
        _UNDETERMINED,
        "The data do not determine x: some unknowns have a sign or phase of their own, as too few "
        "measurements link them to the rest.",
        "Add measurements that span the groups.",
        needs=lambda case: case.problem.map.matrix is not None,
        asks="The entries of a stored matrix link all unknowns, each in two rows or more (three if complex).",
    ),
    Check(
        "the right power",
        wrong_models.has_wrong_power,
        _WRONG_MODEL,
        "A residual of {residual} is left, and {other_power}.",
        "{power_remedy}",
        asks="Neither the root nor the square of y fits clearly better, as when intensities are passed as "
        "amplitudes.",
    ),
    Check(
        "held-out data predicted",
        prediction.mispredicts,
        _WRONG_MODEL | {EXACT: STATIONARY},
        "{prediction}",
        "{doubt}",
        with_prior=True,
        needs=lambda case: case.prediction,
        asks="Where data were held out, for a fitted instrument or a prior's strength, the fit predicts "
        "them better than a baseline. A fit to noise or to shuffled frames fails.",
    ),
    Check(
        "the right field",
        wrong_models.looks_complex,
        _WRONG_MODEL,
        "A residual of {residual} is left, and a complex x would fit far better.",
        'If x may be complex, pass field="complex".',
        needs=lambda case: not (case.problem.map.complex_signal or case.problem.nonlinear),
        asks="Where x is real, a complex x does not fit far better.",
    ),
    Check(
        "frames the right way round",
        wrong_models.alternates,
        _WRONG_MODEL | {EXACT: AMBIGUOUS, Status.LIMIT: Status.LIMIT},
        "x alternates in sign from pixel to pixel, as it does if the frames have their zero frequency "
        "{frames_centre}.",
        "If so, give the operator centered={other_centered}, or shift the frames.",
        needs=lambda case: case.problem.map.centered is not None and min(case.problem.map.input_shape) >= 4,
        asks="In the far field, x does not alternate in sign.",
    ),
    Check(
        "residuals without structure",
        wrong_models.has_structure,
        _WRONG_MODEL,
        "A residual of {residual} is left, and much of it is a pattern, not noise: A or the model is wrong.",
        _CHECK_THE_MODEL,
        keeps_error=True,
        asks="A pattern in the residual does not widen the error bar beyond 0.25, and is under a third of "
        "the spread of y. Wrong units or distances fail, and so do a thick sample and two polarisations.",
    ),
    Check(
        "most of y explained",
        wrong_models.explains_little,
        _WRONG_MODEL,
        "A residual of {residual} is left, so x explains little of what varies in y.",
        _CHECK_THE_MODEL + "{more_data}",
        asks="The noise is under 72% of the spread of y, or is that of sparse counts. What fitted gains and "
        "patterns of background could explain alone does not count.",
    ),
    Check(
        "no hidden outliers",
        wrong_models.has_heavy_tails,
        {FITTED: STATIONARY},
        "A residual of {residual} is left, with more large values than noise has: y seems to hold outliers "
        "that cannot be told from the rest.",
        "Leave out what you know to be bad with mask=, or add measurements.",
        asks="With an error bar over 0.1, the residuals have no heavy tails.",
    ),
    Check(
        "no light lost",
        uniqueness.lost_well_lit_unknowns,
        _NOT_UNIQUE,
        "The measurements that were left out as outliers are the only ones that see some part of x.",
        "Measure them again.",
        needs=lambda case: case.problem.outliers is not None,
        asks="No unknown, dim pixels aside, depends on outliers alone.",
    ),
    Check(
        "better than chance",
        evidence.fits_by_chance,
        {EXACT: AMBIGUOUS, FITTED: STATIONARY},
        "A residual of {residual} proves nothing with this number of measurements: unrelated signals fit "
        "as well.",
        "Add measurements, or lower the noise or tol.",
        asks="Fewer than 0.001 unrelated signals are expected to fit as closely; far fewer for noisy planes "
        "or scans, whose frames repeat one another. A noisy fit of a richer model has 16 measurements to "
        "spare.",
    ),
    Check(
        "signal above noise",
        error.is_swamped,
        _NOT_UNIQUE,
        "x fits to a residual of {residual}, but such noise may make up a third of x or more: {weak}.",
        "{more_signal}",
        keeps_error=True,
        asks="Even an unlucky draw of the noise changes x by under 30%, and the error bar is small enough to "
        "mean a useful x.",
    ),
    Check(
        "no mirror twin",
        rivals.has_mirror_twin,
        _NOT_UNIQUE,
        "x fits to a residual of {residual}, but so does its conjugate or a mirror image of it, as far as "
        "the noise can tell: the measurements have a symmetry.",
        "{twin_remedy}",
        needs=lambda case: (
            not ((A := case.problem.map).matrix is not None or A.trivial_ambiguities or A.has_twins)
        ),
        with_prior=True,
        asks="With an operator, neither the conjugate of x nor a mirror image of it fits within the noise, "
        "even after a short descent. Masks that are nearly symmetric about any centre fail, and so does a "
        "vortex beam in planes.",
    ),
    Check(
        "no unlinked part",
        rivals.has_unlinked_part,
        _NOT_UNIQUE,
        "x fits to a residual of {residual}, but it falls into parts that no measurement links, each with a "
        "sign or phase of its own.",
        "Add measurements that span the gaps, such as longer or more closely spaced windows.",
        needs=lambda case: (
            case.problem.map.matrix is None or case.problem.map.structure is Structure.PATTERNED
        ),
        asks="Measurements link all parts of x that are not 0, by more than faint light. A scan in two "
        "pieces fails, as does a spectrogram with a silence.",
    ),
    Check(
        "no rival",
        rivals.has_rival,
        _NOT_UNIQUE,
        "A clearly different x fits as well as this one, to a residual of {residual}: A has a symmetry.",
        "Add measurements of another kind, such as random patterns.",
        needs=lambda case: case.lit.any() and case.problem.map.structure is Structure.PATTERNED,
        asks="If A does not look random, or a built-in operator has at most 64 pixels, further starts find "
        "no other x that fits as well. Fourier rows, bands and blocks can fail.",
    ),
    Check(
        "agreement",
        lambda case: case.status == STATIONARY,  # a strategy says "fitted" where it has confirmed its fit
        _WRONG_MODEL,
        "Progress ended at a residual of {residual}, and nothing confirms that this is the best fit.",
        "{further}",
        with_prior=True,
        asks="Other attempts confirm the fit, as far as the doubt warrants. Only the method auto can pass "
        "this on noisy data.",
    ),
)
