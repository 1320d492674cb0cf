from .base.model import formula_interface
from .composite.model import PairwiseProbit
from .gee.models import IBEE, IEE, NeighborGEE
from .gee.cov_struct import PearsonBlocks
from .latent.correlation import *

iee = formula_interface(IEE, "iee")
ibee = formula_interface(IBEE, "ibee")
nngee = formula_interface(NeighborGEE, "nngee")
pairwise_probit = formula_interface(PairwiseProbit, "pairwise_probit")
__version__ = "0.1.0"
from .base.functions import simulate, window_cov
