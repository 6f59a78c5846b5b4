package fast

// WithoutAssembly calls f, and gives the Go loops to the paths that it makes.
func WithoutAssembly(f func()) {
	defer func(usual *loops) { assemblyLoops = usual }(assemblyLoops)
	assemblyLoops = nil
	f()
}

// HasAssembly reports whether this processor runs the assembly loops.
func HasAssembly() bool { return assemblyLoops != nil }
