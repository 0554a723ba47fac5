"""A mock with the layout of RASCIL, whose own gridder returns the word "ng"."""

import importlib
import textwrap

DISPATCHER = """
    def predict_ng(bvis, model, **kwargs):
        return "ng", kwargs

    def invert_ng(bvis, model, dopsf=False, normalise=True, **kwargs):
        return "ng", kwargs

    def predict_SUFFIX(vis, model, context="ng", gcfcf=None, **kwargs):
        return {"ng": predict_ng, "2d": predict_ng}[context](vis, model, **kwargs)

    def invert_SUFFIX(vis, im, dopsf=False, normalise=True, context="ng", gcfcf=None, **kwargs):
        return {"ng": invert_ng, "2d": invert_ng}[context](vis, im, dopsf=dopsf, normalise=normalise, **kwargs)
"""
PIPELINE = """
    from MODULE import invert_SUFFIX as invert

    def forgetful_pipeline(vis, model, context, **kwargs):
        return invert(vis, model, **kwargs)

    def residual_workflow(vis, model, context="2d", **kwargs):
        return invert(vis, model, context=context, **kwargs)
"""
DECONVOLUTION = """
    import dask
    from ROOT.image.deconvolution import deconvolve_list

    class Image:
        pass

    class Execution:
        using_dask = False

        def execute(self, task, **options):
            return dask.delayed(task, **options) if self.using_dask else task

    rsexecute = Execution()

    def admits(image):
        return isinstance(image, Image)

    def in_facets(images, facets):
        def cut(image):
            assert image["pixels"].ndim == 4
            return [image] * facets**2

        def gather(parts):
            return parts[0].assign_attrs(facets=len(parts))

        scattered = [rsexecute.execute(cut, nout=facets**2)(image) for image in images]
        return [rsexecute.execute(gather)(list(parts)) for parts in scattered]

    def deconvolve_list_singlefacet_rsexecute_workflow(dirty_list, psf_list, model_imagelist, mask=None, **kwargs):
        def clean(dirty, psf, models, mask):
            return deconvolve_list(dirty, psf, mask=mask, **kwargs)[0]

        return rsexecute.execute(clean, nout=len(dirty_list))(dirty_list, psf_list, model_imagelist, mask)

    def deconvolve_list_rsexecute_workflow(dirty_list, psf_list, model_imagelist, mask=None, **kwargs):
        if kwargs.get("deconvolve_facets", 1) == 1:
            return deconvolve_list_singlefacet_rsexecute_workflow(dirty_list, psf_list, model_imagelist, **kwargs)
        return in_facets(dirty_list, kwargs["deconvolve_facets"])

    def restore_skymodel_list_rsexecute_workflow(skymodel_list, psf_imagelist, restore_facets=1, **kwargs):
        images = [model.image for model in skymodel_list]
        return images if restore_facets == 1 else in_facets(images, restore_facets)

    def image_rsexecute_map_workflow(im, imfunction, facets=1, **kwargs):
        return rsexecute.execute(imfunction)(im if facets == 1 else in_facets([im], facets)[0])
"""
# Functions of images, by module. Most only say that they ran.
IMAGE_FUNCTIONS = {
    "image.deconvolution": "deconvolve_list deconvolve_cube fit_psf restore_cube restore_list radler_deconvolve_list",
    "image.gather_scatter": "image_gather_facets",
    "image.iterators": "image_raster_iter",
    "image.operations": "show_image export_image_to_fits convert_image_to_hdf convert_hdf_to_image smooth_image",
    "image.taylor_terms": "calculate_frequency_taylor_terms_from_image_list",
    "imaging.base": "normalise_sumwt",
    "imaging.imaging_helpers": "sum_invert_results",
    "imaging.primary_beams": "create_vp_generic",
    "imaging.wg": "invert_wg",
    "imaging.weighting": "weight_visibility",
    "skycomponent.operations": "insert_skycomponent restore_skycomponent apply_beam_to_skycomponent",
}
SAYS_IT_RAN = """
    def NAME(*args, **kwargs):
        return "theirs", *args
"""
SKY_MODELS = """
    import xarray
    from MODULE import invert_SUFFIX, predict_SUFFIX

    class SkyModel:
        def __init__(self, image, mask=None, components=()):
            self.image, self.mask, self.components = image, mask, components

    def image_gather_channels(image_list):
        return xarray.concat(image_list, "frequency")

    def skymodel_predict_calibrate(bvis, skymodel, context="ng", docal=False, inverse=True, get_pb=None, **kwargs):
        return predict_SUFFIX(bvis, skymodel.image, context) if abs(skymodel.image["pixels"].data).max() > 0 else None

    def skymodel_calibrate_invert(bvis, skymodel, context="ng", docal=False, get_pb=None, **kwargs):
        dirty, sumwt = invert_SUFFIX(bvis, skymodel.image, context=context, **kwargs)
        dirty["pixels"].data *= 1 if skymodel.mask is None else skymodel.mask["pixels"].data
        return dirty, sumwt
"""
LAYOUTS = {
    "0.7": ("rascil.processing_components.imaging.imaging", "blockvisibility"),
    "1.x": ("ska_sdp_func_python.imaging.imaging", "visibility"),
}


def write_mock(folder, layout, dispatcher=DISPATCHER):
    """Returns what imports one of its functions, by its name or as "invert" or "predict"."""
    name, suffix = LAYOUTS[layout]
    root = name.removesuffix(".imaging.imaging")
    sources = {
        name: dispatcher,
        "rascil.workflows.pipelines": PIPELINE,
        "rascil.workflows.deconvolution": DECONVOLUTION,
        f"{root}.skymodel.skymodel_imaging": SKY_MODELS,
    }
    for module, functions in IMAGE_FUNCTIONS.items():
        sources[f"{root}.{module}"] = "".join(SAYS_IT_RAN.replace("NAME", each) for each in functions.split())
    for module, source in sources.items():
        path = folder.joinpath(*module.split(".")).with_suffix(".py")
        path.parent.mkdir(parents=True, exist_ok=True)
        for package in path.relative_to(folder).parents[:-1]:
            (folder / package / "__init__.py").touch()
        path.write_text(textwrap.dedent(source).replace("SUFFIX", suffix).replace("MODULE", name).replace("ROOT", root))
    importlib.invalidate_caches()

    def get(wanted):
        wanted = f"{wanted}_{suffix}" if wanted in ("invert", "predict") else wanted
        modules = map(importlib.import_module, sources)
        return next(getattr(module, wanted) for module in modules if hasattr(module, wanted))

    return get
