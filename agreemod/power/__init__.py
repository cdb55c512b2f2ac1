"""Planning a study: power, the width of an interval, and sample size."""

from agreemod.power._bioequivalence import bioequivalence_power, bioequivalence_sample_size
from agreemod.power._ccc import ccc_power, ccc_sample_size, ccc_width, ccc_width_sample_size
from agreemod.power._deviation import (
    limits_power,
    limits_sample_size,
    limits_width,
    limits_width_sample_size,
    tdi_power,
    tdi_sample_size,
)
from agreemod.power._icc import icc_power, icc_sample_size, icc_width, icc_width_sample_size
from agreemod.power._kappa import (
    kappa_power,
    kappa_sample_size,
    kappa_width,
    kappa_width_sample_size,
)
from agreemod.power._structural import (
    plot_structural_power,
    structural_power,
    structural_sample_size,
)

__all__ = [
    "bioequivalence_power",
    "bioequivalence_sample_size",
    "ccc_power",
    "ccc_sample_size",
    "ccc_width",
    "ccc_width_sample_size",
    "icc_power",
    "icc_sample_size",
    "icc_width",
    "icc_width_sample_size",
    "kappa_power",
    "kappa_sample_size",
    "kappa_width",
    "kappa_width_sample_size",
    "limits_power",
    "limits_sample_size",
    "limits_width",
    "limits_width_sample_size",
    "plot_structural_power",
    "structural_power",
    "structural_sample_size",
    "tdi_power",
    "tdi_sample_size",
]
