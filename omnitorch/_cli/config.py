"""Config files as editors save them, handed to LightningCLI as plain text."""

import re
from pathlib import Path

import yaml

from omnitorch._cli.arguments import UsageError
from omnitorch._messages import quoted
from omnitorch._tables import check_file, find_encoding, line_blocks

_FLAGS = ("-c", "--config")


def inline_configs(options: list[str]) -> tuple[list[str], list[Path]]:
    """The options with each config file's name replaced by its content, and those files."""
    split = [
        part
        for option in options
        for part in (option.split("=", 1) if option.startswith(("-c=", "--config=")) else [option])
    ]
    paths = []
    for position, option in enumerate(split[:-1]):
        if option in _FLAGS:
            paths.append(Path(split[position + 1]).expanduser())
            split[position + 1] = _read(paths[-1])
    return split, paths


def explain(error: str) -> str:
    """The gist of one of jsonargparse's reports, which list every type that a value is not."""
    key = re.search(r'Parser key "([^"]+)"', error)
    value = re.findall(r"(?:Given|Got) value: (.*)", error)
    if "Union subtypes" not in error:
        return re.sub(r"a typing\.Literal", "one of ", error.replace("Parser key ", ""))
    error = re.sub(r"(Problem with given class_path .*:)\s+", r"\1 ", error)
    reasons = re.findall(r"(?m)^ *- (?!Expected a|Import path|Does not validate)(.+)", error)
    types = re.findall(r"Subtypes: \[(.*)\]", error)[0]
    types = re.sub(r"<class '(?:[\w.]+\.)?(\w+)'>", r"\1", types).replace("NoneType", "null")
    types = re.sub(r"typing\.Literal\[(.*?)\]", r"\1", types)
    # Plain names, then containers, then null: the parser's own order depends on its release.
    options = re.split(r", (?![^\[]*\])", re.sub(r"\bomnitorch\.[\w.]+\.", "", types))
    types = ", ".join(sorted(options, key=lambda option: (option == "null", "[" in option)))
    problem = reasons[0] if reasons else f"takes one of {types}; got {quoted(''.join(value[-1:]))}"
    return f"{key[1]}: {problem}" if key else problem


def _read(path: Path) -> str:
    check_file(path)
    text = "".join(line_blocks(path, find_encoding(path)))
    # Text copied from a web page has no-break spaces for its indents and after its keys.
    text = re.sub(r"(?m)^[ \xa0]*(?:[\w.+]+[ \xa0]*:[ \xa0]*)?", _plain_spaces, text)
    try:
        document = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise UsageError(f"{path}{line}: not valid YAML: {error.problem}") from None
    except yaml.YAMLError as error:
        raise UsageError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(document, yaml.MappingNode):
        raise UsageError(f"{path} holds no settings; a config has keys such as data and trainer")
    _refuse_repeats(path, document)
    return text + "\n"


def _plain_spaces(match: re.Match[str]) -> str:
    return match[0].replace("\xa0", " ")


def _refuse_repeats(path: Path, section: yaml.MappingNode) -> None:
    """YAML would keep the last of two equal keys, and lose the first section without a word."""
    seen = set()
    for key, value in section.value:
        if str(key.value) in seen:
            line = key.start_mark.line + 1
            raise UsageError(f"{path}, line {line}: the key {quoted(key.value)} is given twice")
        seen.add(str(key.value))
        # A section that starts before its key is an alias, and has been checked already.
        if isinstance(value, yaml.MappingNode) and value.start_mark.index > key.start_mark.index:
            _refuse_repeats(path, value)
