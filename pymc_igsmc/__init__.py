from pymc_igsmc.ode.interface import ODE, Solution
from pymc_igsmc.ode.tables import interpolate
from pymc_igsmc.sampling.kernels import MMALAKernel, OzakiKernel, RandomWalkKernel
from pymc_igsmc.results.evidence import evidence, compare
from pymc_igsmc.results.storage import tidy, populations
from pymc_igsmc.smc.geodesics import fisher_rao_distance, normal_geodesic
from pymc_igsmc.smc.paths import sample_path
