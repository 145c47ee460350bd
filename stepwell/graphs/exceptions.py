"""Store a node's exception so that it can be made again. LangGraph stores only its `repr`."""

from stepwell.graphs import values
from stepwell.protocol.values import Json, as_text, check_size, exceptions


def pack_exception(error: BaseException) -> str:
    """Return an exception as JSON.

    Raises:
        Exception: Of any class, if `unpack_exception` would not make an equal exception of it.
    """
    packer = exceptions.ExceptionPacker(values.pack)
    packed = packer.pack(error)
    if packer.losses:
        raise packer.losses[0]
    check_size(packed, "it")
    if str(unpack_exception(packed)) != str(error):
        raise ValueError("its message does not follow from its arguments and attributes")
    return as_text(packed)


def unpack_exception(packed: Json) -> BaseException:
    """Make an exception again."""
    return exceptions.unpack_exception(packed, values.unpack)
