package rotation

// Idle returns once no step is running.
func (e *Engine) Idle() { e.running.Wait() }
