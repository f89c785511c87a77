"""One kind of error, naming the file, out of the many that readers raise."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from copulorpe.errors import InputError


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{path} ", f"{path},", f"there is no file at {path}")):
            raise
        raise InputError(f"{path}: {error}") from error.__cause__
    except PermissionError as error:
        raise InputError(f"no permission to read {path}; change its permissions, or copy it") from error
    except (MemoryError, Warning):
        raise
    except Exception as error:  # A damaged file makes each library fail in its own way.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} cannot be read ({cause}); it may be cut short or in another format, so copy or save it again"
        ) from error
