"""The former home of `UNBOUNDED`."""

from copulorpe.mixtures.boxes import UNBOUNDED as UNBOUNDED
