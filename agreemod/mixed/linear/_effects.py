# SHIM
from agreemod.mixed.linear._fit import LinearFit as LinearFit

predict_effects = LinearFit.predict_effects  # SHIM
standardised_residuals = LinearFit.standardised_residuals  # SHIM
subject_effects = LinearFit.subject_effects  # SHIM
