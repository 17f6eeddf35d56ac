"""Translate PTX to C++ line by line, to run what NVIDIA's compiler made of a kernel.

Every register is 64 untyped bits. An instruction that it does not know is an error.
"""

import re

TYPES = {"f32": "float", "f64": "double", "pred": "bool"}
TYPES |= {f"{k}{n}": f"{'u' * (k != 's')}int{n}_t" for k in "sub" for n in (8, 16, 32, 64)}
INFIX = {"add": "+", "sub": "-", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
COMPARE = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
COMPARE |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
OPPOSITE = {"ltu": ">=", "leu": ">", "gtu": "<=", "geu": "<", "neu": "=="}
PRELUDE = """
#include <algorithm>
union Bits { uint64_t all; %s };
static uint32_t Permute(uint64_t a, uint64_t b, uint32_t picks) {
  uint32_t out = 0;
  for (int k = 0; k < 4; ++k) {
    const uint32_t pick = picks >> 4 * k & 15, byte = (b << 32 | a) >> 8 * (pick & 7) & 255;
    out |= (pick & 8 ? byte >> 7 ? 255 : 0 : byte) << 8 * k;
  }
  return out;
}
""" % " ".join(f"{kind} {name};" for name, kind in TYPES.items())  # noqa: UP031


def translate(ptx):
    lines = [PRELUDE]
    ptx = re.sub(r"//.*|\.(version|target|address_size|maxntid|minnctapersm|pragma) .*", "", ptx)
    ptx = re.sub(
        r"\.visible \.entry (\w+)\(\s*\.param [^\n]* (\w+)\[\d+\]\s*\)",
        r'extern "C" void \1(const void* \2)',
        ptx.replace("$", "_"),
    )
    for line in filter(None, map(str.strip, ptx.splitlines())):
        if line.startswith("."):
            lines.append(_declaration(line))
        elif line.startswith("extern") or line in "{}" or line.endswith(":"):
            lines.append(line + ";" * line.endswith(":"))
        else:
            guard, name, rest = re.fullmatch(r"(?:@(\S+)\s+)?([\w.]+)\s*(.*);", line).groups()
            operands = re.findall(r"\{.*?\}|[^,\s]+", rest)
            test = f"if ({guard.replace('%', '')}.pred) " if guard else ""
            lines.append(f"{test}{{ {_statement(*name.split('.'), operands=operands)}; }}")
    return "\n".join(lines)


def _declaration(line):
    if found := re.fullmatch(r"\.reg \.\w+\s+%(\w+)(?:<(\d+)>)?;", line):
        names = [f"{found[1]}{k}" for k in range(int(found[2]))] if found[2] else [found[1]]
        return f"Bits {', '.join(names)};"
    space, kind, name, value = re.fullmatch(
        r"\.(global|shared|local) \.align \d+ \.(\w+)\s+(\w+(?:\[\d+\])?)(?: = (.*))?;", line
    ).groups()
    if "[" not in name:
        return ""  # a constant of the source, which the code has in place
    start = f" = {value}" if value else ""
    return f"alignas(16) {'static' * (space != 'local')} {TYPES[kind]} {name}{start};"


def _value(word, kind):
    if special := {"%tid.x": "threadIdx.x", "%ctaid.x": "blockIdx.x"}.get(word):
        return special
    if word.startswith("%"):
        return f"{word[1:]}.{kind}"
    if word[:2] in ("0f", "0d"):
        return f"Bits{{0x{word[2:]}}}.{kind}"
    if word[0].isdigit() or word[0] == "-":
        return f"{TYPES[kind]}({word.rstrip('U')}ULL)"
    return f"uint64_t({word})"


def _place(word, space, kind, index):
    base, _, offset = word.strip("[]").partition("+")
    if space == "shared":  # 32 bits, counted from the barrier, which lies among the statics
        start = f"(char*)&barrier + {_value(base, 's32')}" if base[0] == "%" else f"(char*){base}"
    else:
        start = f"(char*){_value(base, 'u64')}"
    return f"(({TYPES[kind]}*)({start} + ({offset or 0})))[{index}]"


def _statement(name, *parts, operands):
    if name in ("ret", "bra", "bar"):
        return {"ret": "return", "bra": f"goto {''.join(operands)}", "bar": "__syncthreads()"}[name]
    kind, (to, *sources) = parts[-1], operands
    if name in ("ld", "st"):
        registers, address = (to, sources[0]) if name == "ld" else (sources[0], to)
        each = [
            (word, _place(address, parts[0], kind, k))
            for k, word in enumerate(re.findall(r"[^{},\s]+", registers))
        ]
        if name == "st":
            return ", ".join(f"{place} = {_value(word, kind)}" for word, place in each)
        wide = kind if kind[0] == "f" else "s64"  # a narrow load fills its register
        loads = "".join(f"auto t{k} = {place}; " for k, (_, place) in enumerate(each))
        return loads + ", ".join(f"{_value(w, wide)} = t{k}" for k, (w, _) in enumerate(each))
    if name == "mov" and "{" in to + sources[0]:
        half = int(kind[1:]) // 2
        pair, whole = (to, sources[0]) if "{" in to else (sources[0], to)
        low, high = (_value(word, f"b{half}") for word in re.findall(r"%\w+", pair))
        if pair == to:
            return f"{low} = {_value(whole, kind)}, {high} = {_value(whole, kind)} >> {half}"
        return f"{_value(whole, kind)} = {TYPES[kind]}({high}) << {half} | {low}"
    if name == "mov" and sources[0][0] == "_" and kind[1:] == "32":
        return f"{_value(to, kind)} = (char*){sources[0]} - (char*)&barrier"
    a, b, c = [*(_value(word, kind) for word in sources), None, None][:3]
    result = kind
    if name == "setp":
        result, how = "pred", parts[0]
        value = {"num": f"{a} == {a} && {b} == {b}", "nan": f"{a} != {a} || {b} != {b}"}.get(how)
        value = value or (f"!({a} {OPPOSITE[how]} {b})" if how in OPPOSITE else None)
        value = value or (how == "ne" and f"{a} < {b} || {a} > {b}") or f"{a} {COMPARE[how]} {b}"
    elif name == "cvt":
        assert not {"rmi", "rni", "rpi", "sat"} & {*parts}, parts
        result, value = parts[-2], a
    elif name in ("mul", "mad") and parts[0] in ("wide", "hi"):
        double = "unsigned __int128" if kind[0] == "u" else "__int128"
        result = f"{kind[0]}{2 * int(kind[1:])}" if parts[0] == "wide" else kind
        value = f"(({double}){a} * {b} >> {kind[1:] if parts[0] == 'hi' else 0})"
        value += f" + {_value(sources[2], result)}" if name == "mad" else ""
    elif name in ("shl", "shr"):
        count, wide = _value(sources[1], "u32"), "__int128"
        value = f"{wide}({a}) {'<<' if name == 'shl' else '>>'} std::min({count}, {kind[1:]}u)"
    elif name in INFIX:
        value = f"{a} {INFIX[name]} {b}"
    else:
        floating = kind[0] == "f"
        value = {
            "mov": a,
            "cvta": a,
            "mul": f"{a} * {b}",
            "mad": f"{a} * {b} + {c}",
            "fma": f"fma({a}, {b}, {c})",
            "neg": f"-{a}",
            "not": f"!{a}" if kind == "pred" else f"~{a}",
            "abs": f"std::abs({a})",
            "max": f"fmax({a}, {b})" if floating else f"std::max({a}, {b})",
            "min": f"fmin({a}, {b})" if floating else f"std::min({a}, {b})",
            "sqrt": f"sqrt({a})",
            "rsqrt": f"1 / sqrt({a})",
            "rcp": f"1 / {a}",
            "selp": f"{sources[-1][1:]}.pred ? {a} : {b}",
            "prmt": f"Permute({a}, {b}, {c})",
            "bfe": f"{a} >> {b} & ((1ULL << {c}) - 1)" if kind[0] == "u" else None,
        }[name]
        assert value is not None, (name, parts)
    return f"{_value(to, result)} = {value}"
