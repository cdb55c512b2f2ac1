"""BCa for a source whose own deletions are not the refits that its bootstrap makes."""

from agreemod.data._types import Array
from agreemod.inference._drawn import BCa
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import S
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._resampling import MonteCarlo, bca_limits
from agreemod.inference._sources import Source


class RefitBCa(BCa[S]):
    """Efron's acceleration, from a refit without each subject."""

    def quantiles(self, estimand: Estimand[S], draws: Array, tail: float) -> Array:
        source, index = estimand.source, estimand.index
        refits = source.remember("refits", MonteCarlo(), lambda: Source.leave_out(source).parts)
        skew = Jackknife(index.parameters, estimand.estimate, index(refits)).acceleration
        return bca_limits(draws, estimand.estimate, skew, tail)
