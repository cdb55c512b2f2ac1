# SHIM
from agreemod.inference._intervals import FEW_DRAWS as FEW_DRAWS
from agreemod.inference._intervals import BCa as BCa
from agreemod.inference._intervals import Bootstrap as Bootstrap
from agreemod.inference._intervals import Drawn as Drawn
from agreemod.inference._intervals import ParametricBootstrap as ParametricBootstrap
from agreemod.inference._intervals import Pivots as Pivots
