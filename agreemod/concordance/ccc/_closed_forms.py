# SHIM
from agreemod.concordance.ccc._intervals import ClosedForms as ClosedForms
from agreemod.concordance.ccc._intervals import mean_square_correlation as mean_square_correlation
