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
"""
LAYOUTS = {
    "0.7": ("rascil.processing_components.imaging.imaging", "blockvisibility"),
    "1.x": ("ska_sdp_func_python.imaging.imaging", "visibility"),
}


def write_mock(folder, layout, dispatcher=DISPATCHER):
    """Returns what imports one of its functions: "invert", "predict", "invert_ng" or "predict_ng"."""
    name, suffix = LAYOUTS[layout]
    for module, source in (name, dispatcher), ("rascil.workflows.pipelines", PIPELINE):
        path = folder.joinpath(*module.split(".")).with_suffix(".py")
        path.parent.mkdir(parents=True, exist_ok=True)
        for package in path.relative_to(folder).parents[:-1]:
            (folder / package / "__init__.py").touch()
        path.write_text(textwrap.dedent(source).replace("SUFFIX", suffix).replace("MODULE", name))
    importlib.invalidate_caches()
    return lambda verb: getattr(importlib.import_module(name), verb if verb.endswith("_ng") else f"{verb}_{suffix}")
