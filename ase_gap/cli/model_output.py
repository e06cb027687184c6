"""The model that a fit writes: checked before the work, and never lost after it."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ase_gap._support.errors import GAPError, located
from ase_gap.fitting.fit import Fit
from ase_gap.formats.quip.write_model import check_expressible
from ase_gap.formats.quip.xml_tree import inexpressible
from ase_gap.model import GAPModel


def check_fits_xml(fit: Fit, output: str) -> None:
    """Refuse, before the work, a fit whose model QUIP's XML could not hold."""
    with located(f"cannot write {output}"):
        if fit.request.exact:
            raise inexpressible("an exact fit")
        if fit.request.charges:
            raise inexpressible("learnt charges")
        check_expressible(fit.plan.terms, fit.baseline, fit.plan.elements)


@contextmanager
def rescuing(model: GAPModel, output: str) -> Iterator[None]:
    """If the block fails to write `output`, keep the model as HDF5 wherever there is room."""
    try:
        yield
    except (GAPError, OSError) as error:
        cause = f"{output}: {error.strerror}." if isinstance(error, OSError) else str(error)
        for directory in (Path(output).parent, None):
            with suppress(GAPError, OSError):
                kept = _save_in(directory, model, Path(output).stem)
                break
        else:
            raise
        raise GAPError(f"{cause} The fitted model is kept in {kept}.") from error


def _save_in(directory: Path | None, model: GAPModel, stem: str) -> str:
    handle, path = tempfile.mkstemp(".h5", f"{stem[:64]}.", directory)
    os.close(handle)
    try:
        model.save(path)
    except BaseException:
        os.unlink(path)
        raise
    return path
