"""A model that is composed of submodels (the package `comp`), flattened by libSBML."""

import libsbml
import numpy as np

from episim_jax.formats.sbml.document import check_errors, refuse
from episim_jax.support import limits
from episim_jax.support.errors import ModelError

# A short file can double its submodels at every level, and libSBML renames each element of a
# submodel in every other. So the flat model is measured before it is made.
_DEEPEST = 20
_MOST = {"submodels": 1_000, "elements": 20_000, "characters": limits.FILE_BYTES}
_OPTIONS = {
    "flatten comp": True,
    "leavePorts": False,
    "performValidation": False,
    "abortIfUnflattenable": "none",
    "stripUnflattenablePackages": True,
}


def flatten(document: libsbml.SBMLDocument) -> None:
    """Write out each submodel in place. Its id `x` becomes `submodel__x`."""
    if not _submodels(document.getModel()):
        return
    _check_size(document)
    options = libsbml.ConversionProperties()
    for key, value in _OPTIONS.items():
        options.addOption(key, value)
    document.getErrorLog().clearLog()
    outcome = document.convert(options)
    # The first entry says only that flattening failed, and the next one says why.
    document.getErrorLog().removeAll(libsbml.CompModelFlatteningFailed)
    check_errors(document)
    if outcome != libsbml.LIBSBML_OPERATION_SUCCESS:
        raise ModelError("has submodels that libSBML cannot flatten. Check it with a validator.")


def _submodels(model: libsbml.Model) -> list[libsbml.SBase]:
    plugin = model.getPlugin("comp")
    return [] if plugin is None else list(plugin.getListOfSubmodels())


def _check_size(document: libsbml.SBMLDocument) -> None:
    main, plugin = document.getModel(), document.getPlugin("comp")
    models = [main, *plugin.getListOfModelDefinitions()]
    definitions = {model.getId(): model for model in models}
    if len(definitions) < len(models):
        raise ModelError("has two model definitions with one id. Rename one.")
    sizes: dict[tuple[str, int], np.ndarray] = {}

    def size(model: libsbml.Model, path: tuple[str, ...]) -> np.ndarray:
        if (key := (model.getId(), len(path))) in sizes:
            return sizes[key]
        total = np.array([0, model.getListOfAllElements().getSize(), len(model.toSBML())])
        for submodel in _submodels(model):
            if (name := submodel.getModelRef()) not in definitions:
                refuse(submodel, f'is an instance of "{name}", which the file does not define.')
            if name in path:
                refuse(submodel, f'makes "{name}" a part of itself.')
            if len(path) > _DEEPEST:
                refuse(submodel, f"is nested deeper than the limit of {_DEEPEST}.")
            total += size(definitions[name], (*path, name)) + np.array([1, 0, 0])
            for count, (noun, most) in zip(total, _MOST.items(), strict=True):
                if count > most:
                    refuse(submodel, f"takes the flat model past the limit of {most:,} {noun}.")
        sizes[key] = total
        return total

    size(main, (main.getId(),))
