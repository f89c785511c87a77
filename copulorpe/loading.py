"""Opening saved models."""

import copulorpe.joint.fitting  # noqa: F401 (with the imports below, it registers every class that a file can hold)
from copulorpe.conditional.model import ConditionalDensity
from copulorpe.copula.cube.density import CubeDensity
from copulorpe.copula.model import Copula
from copulorpe.distributions.distribution import Distribution
from copulorpe.frames.aliases import FilePath
from copulorpe.joint.model import JointDensity
from copulorpe.response.model import JetResponse
from copulorpe.storage.model_file import read_model


def load(path: FilePath) -> JointDensity | ConditionalDensity | Distribution | Copula | JetResponse:
    """Open a file written by a model's `save`. It holds only numbers and text, so nothing in it is run.

    Parameters
    ----------
    path : str or path
        A model file of this release or of an earlier one.

    Returns
    -------
    JointDensity, ConditionalDensity, Marginal, Johnson, Copula, JetResponse or another density of one column
        A model of the class that was saved. Tell a type checker which with `isinstance`.

    Raises
    ------
    InputError
        If the file is absent, cut short, damaged, foreign or of a newer format.

    Examples
    --------
    >>> import tempfile
    >>> import copulorpe as cl
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cl.Johnson(location=3.0).save(f"{folder}/model.nc")
    ...     print(cl.load(f"{folder}/model.nc").median())
    3.0
    """
    model = read_model(path)
    # Before format 3, a copula was saved as its bare density.
    return Copula(model) if isinstance(model, CubeDensity) else model
