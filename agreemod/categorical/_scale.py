# SHIM
from agreemod.categorical._ratings import build_scale as build_scale
