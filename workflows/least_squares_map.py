"""A HEALPix map by regularised least squares, with `MeasurementOperator` and SciPy's conjugate gradients.

    python least_squares_map.py OBS.ms MAP.fits --fov 360deg --nside 64 --primary-beam cos:2

It minimises  sum of W |V - A x|^2 + damping * |x|^2,  where x is the sky in Jy/pixel.
"""

import argparse

import numpy as np
from scipy.sparse import identity
from scipy.sparse.linalg import aslinearoperator, cg

import rascil_hvox as hvox

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("inputs", nargs="+", metavar="OBS.ms")
parser.add_argument("out", metavar="MAP.fits")
parser.add_argument("--fov")
parser.add_argument("--nside", type=int)
parser.add_argument("--primary-beam")
parser.add_argument("--damping", type=float, default=1e-3, help="as a share of the greatest sensitivity")
parser.add_argument("--iterations", type=int, default=50)
args = parser.parse_args()

template = hvox.create_template(args.inputs, fov=args.fov, nside=args.nside)
operator = hvox.MeasurementOperator(args.inputs, template, primary_beam=args.primary_beam)

dirty = operator.dirty()
damping = args.damping * operator.sensitivity().max()
system = operator.as_linear_operator() + damping * aslinearoperator(identity(dirty.size))
solution, _ = cg(system, dirty.ravel(), maxiter=args.iterations, atol=0)

template["pixels"].values[:] = solution.reshape(dirty.shape)
hvox.write_healpix_image(template, args.out)
left = np.linalg.norm(dirty.ravel() - system @ solution) / np.linalg.norm(dirty)
print(f"{args.out}: {solution.sum():.4g} Jy in {solution.size} pixels; the equations are met to {left:.1e}")
