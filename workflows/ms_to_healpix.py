"""A MeasurementSet to a HEALPix FITS file: python ms_to_healpix.py OBS.ms DIRTY.fits [30deg]"""

import sys

import rascil_hvox as hvox

if len(sys.argv) not in (3, 4):
    sys.exit(__doc__)
path, out, fov = [*sys.argv[1:], "30deg"][:3]

windows = hvox.read_measurement_set(path)
template = hvox.create_healpix_image_from_visibility(
    max(windows, key=lambda vis: vis["frequency"].values.max()), fov=fov, nchan=1
)
dirty, sumwt = hvox.sum_invert_results(hvox.invert_hvox(vis, template, epsilon=1e-5) for vis in windows)
hvox.write_healpix_image(dirty, out)
print(
    f"{out}: nside {dirty.attrs['nside']}, {dirty.sizes['pixel']} pixels, peak "
    f"{dirty['pixels'].values.max():.4g} Jy/beam"
)
