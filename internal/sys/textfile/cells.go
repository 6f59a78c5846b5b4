package textfile

import "strings"

// AsText returns a cell that a spreadsheet will not take for a formula.
func AsText(cell string) string {
	if strings.IndexAny(cell, "=+-@\t\r") == 0 {
		return "'" + cell
	}
	return cell
}

// Escape is AsText for a cell that Unescape must give back exactly, even if it starts with a quote of its own.
func Escape(cell string) string {
	if bare := strings.TrimLeft(cell, "'"); AsText(bare) != bare {
		return "'" + cell
	}
	return cell
}

// Unescape is the reverse of Escape.
func Unescape(cell string) string {
	if rest, quoted := strings.CutPrefix(cell, "'"); quoted && Escape(rest) == cell {
		return rest
	}
	return cell
}
