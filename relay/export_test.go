package relay

// UsePortableLoops leaves the assembly out.
func (e *Engine) UsePortableLoops() { e.loops = &portable }
