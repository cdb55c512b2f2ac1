"""Do these devices, raters or formulations agree well enough to be swapped?

The public interface is what ``__all__`` lists here, in ``agreemod.power`` and in
``agreemod.datasets``. Every module whose name starts with an underscore is internal.
"""

from agreemod import datasets, power
from agreemod.base._difference import Difference
from agreemod.base._equivalence import EquivalenceTest
from agreemod.base._specification import Specification
from agreemod.base.sets._result_set import ResultSet
from agreemod.base.tables._compare import Comparison, compare
from agreemod.base.tables._table import ResultTable, table
from agreemod.bioequivalence._model import BioequivalenceModel
from agreemod.bioequivalence._outcomes import (
    AverageBioequivalence,
    ReferenceScaledBioequivalence,
    ScaledBioequivalence,
)
from agreemod.bioequivalence._results import BioequivalenceResults
from agreemod.categorical._model import KappaModel
from agreemod.categorical._results import KappaResults
from agreemod.concordance.ccc._curve import Curve
from agreemod.concordance.ccc._limits import ModelLimits
from agreemod.concordance.ccc._model import CCCModel
from agreemod.concordance.ccc._results import CCCResults
from agreemod.concordance.counts._limits import CountLimits
from agreemod.concordance.counts._model import CountCCCModel
from agreemod.concordance.counts._results import CountCCCResults
from agreemod.concordance.icc._model import ICCModel
from agreemod.concordance.icc._results import ICCResults
from agreemod.data._errors import AgreementWarning, ConvergenceWarning, DataError, ResamplingWarning
from agreemod.data._notes import Note
from agreemod.data.files._read import read_table
from agreemod.deviation.limits._model import BlandAltmanModel
from agreemod.deviation.limits._results import BlandAltmanResults
from agreemod.deviation.tdi._model import TDIModel
from agreemod.deviation.tdi._results import TDIResults
from agreemod.individual._model import CIAModel, CIAResults
from agreemod.inference._outcomes import Bound, HypothesisTest
from agreemod.report._summary import Summary
from agreemod.structural.regression._deming import DemingModel, DemingResults
from agreemod.structural.regression._passing_bablok import PassingBablokModel, PassingBablokResults
from agreemod.structural.sem._equivalence import StructuralEquivalence
from agreemod.structural.sem._model import StructuralModel
from agreemod.structural.sem._results import StructuralResults

__version__ = "0.2.0"

__all__ = [
    "AgreementWarning",
    "AverageBioequivalence",
    "BioequivalenceModel",
    "BioequivalenceResults",
    "BlandAltmanModel",
    "BlandAltmanResults",
    "Bound",
    "CCCModel",
    "CCCResults",
    "CIAModel",
    "CIAResults",
    "Comparison",
    "ConvergenceWarning",
    "CountCCCModel",
    "CountCCCResults",
    "CountLimits",
    "Curve",
    "DataError",
    "DemingModel",
    "DemingResults",
    "Difference",
    "EquivalenceTest",
    "HypothesisTest",
    "ICCModel",
    "ICCResults",
    "KappaModel",
    "KappaResults",
    "ModelLimits",
    "Note",
    "PassingBablokModel",
    "PassingBablokResults",
    "ReferenceScaledBioequivalence",
    "ResamplingWarning",
    "ResultSet",
    "ResultTable",
    "ScaledBioequivalence",
    "Specification",
    "StructuralEquivalence",
    "StructuralModel",
    "StructuralResults",
    "Summary",
    "TDIModel",
    "TDIResults",
    "compare",
    "datasets",
    "power",
    "read_table",
    "table",
]
