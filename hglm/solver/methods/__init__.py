"""The four methods. Each says what β and θ maximise, and nothing else."""

from hglm.solver.adjusted_profiles import Profile
from hglm.solver.corrections import Correction, NoCorrection, choose_correction
from hglm.solver.criterion import Criterion
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.methods.eql import EQL
from hglm.solver.methods.hl01 import HL01
from hglm.solver.methods.hl11 import HL11
from hglm.solver.methods.ml import ML
from hglm.solver.parameters import Parameters
from hglm.solver.problem import Options

__all__ = ["EQL", "HL01", "HL11", "ML", "correction_for", "is_linear", "make_criterion"]


def make_criterion(h: HLikelihood, parameters: Parameters, options: Options) -> Criterion:
    """Build the criterion of a method, with its correction to Laplace's approximation."""
    if options.method == "EQL":
        return EQL(h, parameters, correction_for(h, parameters, "laplace"))
    correction = correction_for(h, parameters, options.integration)
    # Cuts maximise p_v as β does, and with no random terms θ has nothing else.
    only_cuts = parameters.family.has_cuts and not parameters.priors
    if (options.method == "ML" or only_cuts) and not parameters.penalty:
        return ML(h, parameters, correction, joint_mode=is_linear(parameters))
    # With smooths, ML is the others' scheme with only the penalised part of β integrated out.
    profile = Profile.OVER_SMOOTHS if options.method == "ML" else Profile.RESTRICTED
    family = parameters.family
    if profile is Profile.RESTRICTED and family.predicts_dispersion:
        profile = Profile.OVER_FIRST
    choosing_smoothness = parameters.smoothness.stop > parameters.smoothness.start
    # h's mode would give a dispersion's coefficients by ML, even with no random term.
    mode_gives_beta = is_linear(parameters) and profile is not Profile.OVER_FIRST
    if options.method == "HL01" or mode_gives_beta or choosing_smoothness:
        return HL01(h, parameters, correction, profile)
    return HL11(h, parameters, correction, profile)


def correction_for(h: HLikelihood, parameters: Parameters, integration: str) -> Correction:
    """Give the correction that `Options.integration` asks for, if the model needs any."""
    if is_linear(parameters):
        return NoCorrection("exact")
    return choose_correction(h, parameters, integration)


def is_linear(parameters: Parameters) -> bool:
    """Tell whether h is quadratic in v.

    Then Laplace's approximation is exact, and log det H_vv is free of β, so h's β maximises p_v.
    """
    priors = parameters.priors
    return not priors or (parameters.family.quadratic and all(p.is_normal for p in priors))
