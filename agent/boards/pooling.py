"""Keeping the longer texts of a module in one string. Each would otherwise take two pieces of heap."""

import ast

_SHORT = 10  # up to this length MicroPython keeps text in its table of names, which is cheap


def pool_texts(statements: list[ast.stmt]) -> list[ast.stmt]:
    """Each longer text in a function becomes a slice of the pool."""
    pooler = _Pooler()
    for statement in statements:
        for function in statement.body if isinstance(statement, ast.ClassDef) else [statement]:
            if isinstance(function, ast.FunctionDef | ast.AsyncFunctionDef):
                function.body = [pooler.visit(each) for each in function.body]
    return ast.parse(f"_TEXTS = {pooler.pool!r}").body + statements


class _Pooler(ast.NodeTransformer):
    pool = ""

    def visit_ExceptHandler(self, node: ast.ExceptHandler) -> ast.AST:
        """A slice needs memory, of which this handler may have none."""
        return node if node.type and "MemoryError" in ast.unparse(node.type) else self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        if not isinstance(node.value, str) or len(node.value) <= _SHORT:
            return node
        self.pool += "" if node.value in self.pool else node.value
        start = self.pool.index(node.value)
        return ast.parse(f"_TEXTS[{start}:{start + len(node.value)}]", mode="eval").body
