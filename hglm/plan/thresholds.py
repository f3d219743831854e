"""The numbers that the default's choices turn on, each with its reason.

A choice that moves premiums is a `Ramp`, so that it is made gradually. A plain threshold is left
only where crossing it moves an answer by about 2% or less, or changes only what the user is told.
"""

import math
from typing import NamedTuple

from hglm.linalg.choice import Patience
from hglm.solver.problem import MessageLimits


class Ramp(NamedTuple):
    """A share that rises from zero at `low` to one at `high`, evenly in the log of its argument.

    A statistic that one claim dominates grows by the same factor whenever that claim does, so the
    share then rises in equal steps.
    """

    low: float
    high: float

    def __call__(self, value: float) -> float:
        """Give the share; zero for NaN."""
        if not value > self.low:
            return 0.0
        return min(math.log(value / self.low) / math.log(self.high / self.low), 1.0)


# Whether the dispersions come from moments. Their share is the greater that two tests give.

#: The first test: the standard errors by which the squared Pearson residuals are too large. Their
#: distribution is skewed, so it takes three to keep false alarms under 1%.
RESIDUAL_ERRORS = Ramp(3.0, 9.0)
#: In a large book those are soon significant, so Pearson's φ must also exceed the likelihood's by
#: this share. In 500 groups with no effect, a tenth would already pass for a significant λ.
RESIDUAL_EXCESS = Ramp(0.05, 0.15)
#: The second test is for a tail that the effects have absorbed. They can do that once they take
#: this share of the information about φ.
MASKING = Ramp(0.02, 0.05)
#: It asks by how many standard errors a level's other records fail to bear out its effect,
DISAGREEMENT_ERRORS = Ramp(3.0, 6.0)
#: and what share of the effects they fail to bear out.
DISAGREEMENT = Ramp(0.15, 0.35)

# Which terms then have their λ from the calibration equation.

#: One less the levels' mean credibility. Levels with a credibility near one have so many records
#: that their mean is near normal. The likelihood's λ is then unbiased at Pearson's φ, and more
#: precise than a moment.
SHRINKAGE = Ramp(0.05, 0.2)
#: The equation needs records that share a level: this share of them, beyond each level's first.
SHARING = Ramp(0.01, 0.03)

# Whether Laplace's approximation is corrected. Its relative bias in λ is up to a tenth of a term's
# thinness for normal and beta effects, and a fifth for multiplicative ones, whose own density is
# skewed. At these limits that is some 3% of λ, and at most 1% of a premium.

THIN_IF_SYMMETRIC = 0.3
THIN_IF_SKEWED = 0.15
#: Below this Σ z², the standard error of λ exceeds λ itself, and dwarfs any bias from nesting.
SOME_INFORMATION = 2.0

#: From this mean covariance between a row's effects, their separate credibility estimates miss the
#: total by as much, so predictions take the joint posterior.
COUPLED = 0.005

# Whether tests take Satterthwaite's degrees of freedom.

#: With more levels than these in every term, a t is as good as normal: for a large Gaussian fit,
#: in which it would cost something; and for another family, where it is approximate anyway.
MANY_LEVELS_IF_GAUSSIAN = 500
MANY_LEVELS = 50
#: The work grows with the square of the fixed columns, so a large fit does without from here on.
MOST_COLUMNS = 300

#: Cholesky's method has no noise, so it may take this many times as long as the iterative solver,
#: or this many seconds an evaluation.
CHOLESKY_PATIENCE = Patience(ratio=3.0, seconds=0.5)
#: Expectation propagation takes three times the evaluations, and may factorise at each of their
#: three sweeps. So where it may follow the pilot, an evaluation has a tenth of those seconds.
PATIENCE_IF_PROPAGATING = Patience(ratio=3.0, seconds=0.05)

#: Its sweeps pass messages where a factorisation costs more than they do. Their estimates stand if
#: a factorisation at the end shows that no λ is out by over 1%, which is under 0.5% of a premium.
MESSAGES = MessageLimits(least_work=1_000, most_error=0.01)

#: The dispersions' standard errors come with a fit only up to this many links between levels, which
#: a map of a thousand places has. Beyond it they would take longer than the fit.
MOST_COUPLINGS = 500_000

# What the user is warned of.

#: Counts are overdispersed if their Pearson residuals are this many standard errors too large,
OVERDISPERSED_ERRORS = 4.0
#: and Pearson's φ is above this, which makes standard errors over a tenth too small.
OVERDISPERSED = 1.25
#: Past this share of responses with no variance, such as zero counts, a deviance says little of φ.
MOST_ON_EDGE = 0.5
#: With fewer clusters than this a robust 5% test rejects too often: with ten, 6 to 9% of the time.
FEW_CLUSTERS = 30
#: A coefficient may rest on far fewer clusters than there are. Below this many equal ones, in
#: effect, its 5% test rejects about one time in ten, and from there ever more often.
FEW_EFFECTIVE_CLUSTERS = 8
#: A joint test of q constraints on G clusters overstates F by the factor (G − 1) / (G − q), even if
#: the clusters are equal. From this (q − 1) / (G − 1), a 5% test rejects 7 to 9% of the time.
MOST_CONSTRAINTS_PER_CLUSTER = 0.1

# How far a single AR1 series may remember.

#: The most correlation between its first and last times. Beyond it the series is a random walk to
#: the data: the restricted likelihood is flat, while λ and the intercept's error grow without end.
#: At this limit λ is about twice the variance that such a walk gains from end to end.
MOST_MEMORY = 0.8
