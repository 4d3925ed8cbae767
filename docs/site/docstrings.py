"""How the docstrings are prepared for the API pages."""

import re

import griffe


class ForReaders(griffe.Extension):
    """Shows examples as code, and leaves out the annotations, since the text gives each shape."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            text = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
            # Arguments that share an entry must read as one name, so their spaces do not break.
            obj.docstring.value = re.sub(
                r"(?m)^    \w+(, \w+)+:", lambda names: names[0].replace(", ", ",\xa0"), text
            )
        if isinstance(obj, griffe.Attribute):
            obj.annotation = obj.value = None
        if isinstance(obj, griffe.Function):
            obj.returns = None
            for parameter in obj.parameters:
                parameter.annotation = None
                if str(parameter.default) == "GAUSSIAN":
                    parameter.default = "Gaussian()"
