"""rdata's parser, taught to pass over the objects that it does not know. One of them would stop the whole file."""

import re
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, parse_data
from rdata.parser._parser import BYTECODE_SPECIAL_SET, parse_r_object_info
from rdata.parser._xdr import ParserXDR

# The codes of R's serialize.c. A saved glm has the first two.
_BASE_NAMESPACE = 250
_UNBOUND_VALUE = 252
_RAW = 24
_NULL = 254
_HAS_ATTRIBUTES = 1 << 9
_WITHOUT_FLAGS = {kind.value for kind in BYTECODE_SPECIAL_SET}


def parse(content: bytes) -> RData:
    start = re.match(rb"(RDX[23]\n)?X\n", content)
    if start is None:  # R writes its other two forms only when asked to
        return parse_data(content)
    parser = _Parser(memoryview(content)[start.end() :], expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
    tree = parser.parse_all()
    parser.check_complete()
    return tree


class _Parser(ParserXDR):
    def parse_R_object(self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None) -> Any:
        start = self.file.tell()
        flags = int.from_bytes(self.file.read(4))
        kind = flags & 0xFF
        if info_int in _WITHOUT_FLAGS or kind not in (_BASE_NAMESPACE, _UNBOUND_VALUE, _RAW):
            self.file.seek(start)
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
        if kind == _RAW:
            self.parse_string(self.parse_int())
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(reference_list, bytecode_rep_list)
        return RObject(parse_r_object_info(_NULL), None, None)
