package main

import (
	"fmt"
	"go/types"
	"iter"
	"slices"
	"strings"
)

// This file writes types as they appear in the listing.

func joined[T any](items iter.Seq[T], spell func(T) string) string {
	var texts []string
	for item := range items {
		texts = append(texts, spell(item))
	}
	return strings.Join(texts, ", ")
}

// list is joined in square brackets, or empty.
func list[T any](items iter.Seq[T], spell func(T) string) string {
	if text := joined(items, spell); text != "" {
		return "[" + text + "]"
	}
	return ""
}

func (l *listing) typeParams(params *types.TypeParamList) string {
	return list(params.TypeParams(), func(p *types.TypeParam) string { return p.String() + " " + l.spell(p.Constraint()) })
}

func (l *listing) signature(s *types.Signature) string {
	params := joined(s.Params().Variables(), func(v *types.Var) string {
		if s.Variadic() && v == s.Params().At(s.Params().Len()-1) {
			return "..." + strings.TrimPrefix(l.spell(v.Type()), "[]")
		}
		return l.spell(v.Type())
	})
	return fmt.Sprintf("(%s) (%s)", params, joined(s.Results().Variables(), func(v *types.Var) string { return l.spell(v.Type()) }))
}

func (l *listing) spell(t types.Type) string {
	named, ok := types.Unalias(t).(*types.Named)
	switch {
	case !ok:
		return l.structure(types.Unalias(t), true)
	case named.Obj().Pkg() == nil: // error and comparable
		return named.Obj().Name()
	case !slices.Contains(l.mentioned, named.Origin()):
		l.mentioned = append(l.mentioned, named.Origin())
	}
	return l.name(named.Obj()) + list(named.TypeArgs().Types(), l.spell)
}

// structure spells a type that has no name. Unless open, it leaves out fields and methods.
func (l *listing) structure(t types.Type, open bool) string {
	switch t := t.(type) {
	case *types.Pointer:
		return "*" + l.spell(t.Elem())
	case *types.Slice:
		return "[]" + l.spell(t.Elem())
	case *types.Array:
		return fmt.Sprintf("[%d]%s", t.Len(), l.spell(t.Elem()))
	case *types.Map:
		return fmt.Sprintf("map[%s]%s", l.spell(t.Key()), l.spell(t.Elem()))
	case *types.Chan:
		return [...]string{types.SendRecv: "chan ", types.SendOnly: "chan<- ", types.RecvOnly: "<-chan "}[t.Dir()] + l.spell(t.Elem())
	case *types.Signature:
		return "func" + l.signature(t)
	case *types.Struct:
		return "struct {" + l.fields(t, open) + "}"
	case *types.Interface:
		return "interface {" + l.methods(t, open) + "}"
	}
	return t.String()
}

func (l *listing) fields(t *types.Struct, open bool) (text string) {
	for field := range t.Fields() {
		switch {
		case !open:
		case field.Embedded():
			text += "\n" + l.spell(field.Type())
		case field.Exported():
			text += "\n" + field.Name() + " " + l.spell(field.Type())
		}
	}
	if !types.Comparable(t) {
		text += "\n_ func()"
	}
	return text
}

// methods keeps the fact that users cannot implement an interface, since it may then grow.
func (l *listing) methods(t *types.Interface, open bool) (text string) {
	sealed := !open
	for method := range t.Methods() {
		if sealed = sealed || !method.Exported(); open && method.Exported() {
			text += "\n" + method.Name() + l.signature(method.Signature())
		}
	}
	if sealed {
		text += "\nsealed()"
	}
	return text
}
