"""A contract type for import-linter, which pyproject.toml uses."""

from importlinter import Contract, ContractCheck, fields, output


def package_of(module):
    return ".".join(module.split(".")[:2])


class ThroughInit(Contract):
    """A package's modules are imported only from inside it, apart from the ``exceptions``."""

    exceptions = fields.SetField(subfield=fields.StringField(), default=set())

    def check(self, graph, verbose):
        inner = [m for m in graph.modules if m != package_of(m) and m not in self.exceptions]
        found = sorted(
            f"{importer} -> {module}"
            for module in inner
            for importer in graph.find_modules_that_directly_import(module)
            if package_of(importer) != package_of(module)
        )
        return ContractCheck(kept=not found, metadata={"imports": found})

    def render_broken_contract(self, check):
        for line in check.metadata["imports"]:
            output.print_error(line)
