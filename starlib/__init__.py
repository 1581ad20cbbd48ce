"""Find users' directions on both sides of a smart surface, from one sample a slot."""

from starlib.angles import REFLECT, TRANSMIT, from_full_space, steering, to_full_space
from starlib.bounds import crb, zzb, zzb_integral
from starlib.estimation import estimate
from starlib.files import Capture, load, save
from starlib.model import Users, simulate
from starlib.result import Estimate
from starlib.surface import Surface

__version__ = "0.1.0"

__all__ = [
    "REFLECT",
    "TRANSMIT",
    "Capture",
    "Estimate",
    "Surface",
    "Users",
    "crb",
    "estimate",
    "from_full_space",
    "load",
    "save",
    "simulate",
    "steering",
    "to_full_space",
    "zzb",
    "zzb_integral",
]
