package rules

var ResolvePortably = (*Table).resolvePortably
