// Functions that traverse a syntax tree and take expressions apart.

import { type AstNode, type Expr, VisitorKeys } from 'sqlite3-parser';

export function childrenOf(node: AstNode): AstNode[] {
  const children: AstNode[] = [];
  for (const key of (VisitorKeys as Record<string, readonly string[] | undefined>)[node.type] ?? []) {
    // A function's name would be mistaken for a column's.
    if (key === 'name') continue;
    const child = (node as unknown as Record<string, AstNode | AstNode[] | undefined>)[key];
    if (Array.isArray(child)) for (const item of child) children.push(item);
    else if (child) children.push(child);
  }
  return children;
}

/** Visits `node` and what is under it, except under a node for which `visit` returns false. */
export function walk(node: AstNode, visit: (node: AstNode) => boolean | undefined): void {
  if (visit(node) !== false) for (const child of childrenOf(node)) walk(child, visit);
}

export function contains(node: AstNode, test: (node: AstNode) => boolean): boolean {
  return test(node) || childrenOf(node).some((child) => contains(child, test));
}

export function withoutParentheses(expr: Expr): Expr {
  const inner = expr.type === 'ParenthesizedExpr' && expr.exprs.length === 1 ? expr.exprs[0] : undefined;
  return inner ? withoutParentheses(inner) : expr;
}

/** Strips parentheses and COLLATE, neither of which changes an expression's value. */
export function bare(expr: Expr): Expr {
  const inner = withoutParentheses(expr);
  return inner.type === 'CollateExpr' ? bare(inner.expr) : inner;
}

/** The operands of a chain of AND or OR. */
export function operandsOf(expr: Expr | undefined, operator: 'And' | 'Or'): Expr[] {
  if (expr === undefined) return [];
  const inner = withoutParentheses(expr);
  if (inner.type !== 'BinaryExpr' || inner.op !== operator) return [inner];
  return [...operandsOf(inner.left, operator), ...operandsOf(inner.right, operator)];
}

/** Returns the members of a row value. Any other expression is its own only member. */
export function membersOf(expr: Expr): readonly Expr[] {
  const inner = withoutParentheses(expr);
  return inner.type === 'ParenthesizedExpr' ? inner.exprs : [inner];
}

/** The name in an expression that is only a name. */
export function nameIn(expr: AstNode): string | undefined {
  if (expr.type === 'Id') return expr.name;
  if (expr.type === 'NameExpr') return expr.name.text;
  return expr.type === 'QualifiedExpr' ? expr.column.text : undefined;
}

export function textOf({ span }: AstNode, sql: string): string {
  return sql.slice(span.offset, span.offset + span.length);
}

export function isSubquery(node: AstNode): boolean {
  return node.type === 'Select' || node.type === 'InTableExpr';
}
