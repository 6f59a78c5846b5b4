package timestamp

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

var (
	compactDate = regexp.MustCompile(`^(\d{4})(\d\d)(\d\d)\b`)
	dateWord    = regexp.MustCompile(`\d+|[^\d\s,./@_-]+`)
	fillers     = []string{"t", "at", "st", "nd", "rd", "th"}
)

// dateParts are the words of a date, by their kind.
type dateParts struct {
	numbers []string
	month   time.Month // if it is named
	weekday string
}

func splitDate(text string) (p dateParts, err error) {
	text = compactDate.ReplaceAllString(strings.ToLower(strings.TrimSpace(text)), "$1-$2-$3")
	for _, word := range dateWord.FindAllString(text, -1) {
		switch {
		case word[0] >= '0' && word[0] <= '9':
			p.numbers = append(p.numbers, word)
		case slices.Contains(fillers, word):
		case p.month == 0 && monthNamed(word) != 0:
			p.month = monthNamed(word)
		case p.weekday == "":
			p.weekday = word
		default:
			return p, errSpelling
		}
	}
	return p, nil
}

func monthNamed(word string) time.Month {
	for month := time.January; month <= time.December; month++ {
		if abbreviates(word, month.String()) {
			return month
		}
	}
	return 0
}

func abbreviates(word, name string) bool {
	return len(word) >= 3 && strings.HasPrefix(strings.ToLower(name), word)
}

// readDate returns the start of a day.
func readDate(text string) (time.Time, error) {
	p, err := splitDate(text)
	if err != nil {
		return time.Time{}, err
	}
	year, month, day, err := p.order()
	if err != nil {
		return time.Time{}, err
	}
	t := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	// time.Date takes a 13th month or a 32nd day, and carries it over.
	if int(t.Month()) != month || t.Day() != day {
		return t, errSpelling
	}
	if p.weekday != "" && !abbreviates(p.weekday, t.Weekday().String()) {
		return t, fmt.Errorf("cannot be read: %s is a %s; correct the date", t.Format(time.DateOnly), t.Weekday())
	}
	return t, nil
}

// order decides which number is which.
func (p dateParts) order() (year, month, day int, err error) {
	numbers := p.numbers
	if len(numbers) == 2 && strings.HasSuffix(p.weekday, "day") && len(numbers[1]) == 2 {
		numbers[1] = "20" + numbers[1] // the old form of HTTP: Thursday, 24-Dec-26
	}
	at := slices.IndexFunc(numbers, func(n string) bool { return len(n) == 4 })
	switch {
	case len(numbers) == 0:
		return 0, 0, 0, errSpelling
	case at < 0:
		return 0, 0, 0, errors.New("cannot be read: it needs a year of four digits")
	case p.month != 0 && len(numbers) == 2:
		return number(numbers[at]), int(p.month), number(numbers[1-at]), nil
	case p.month != 0 || len(numbers) != 3 || at == 1:
		return 0, 0, 0, errSpelling
	case at == 0:
		return number(numbers[0]), number(numbers[1]), number(numbers[2]), nil
	}
	year = number(numbers[2])
	month = number(numbers[1])
	day = number(numbers[0])
	if month <= 12 && day <= 12 && month != day {
		return 0, 0, 0, fmt.Errorf("can be read two ways; write its date as %d-%02d-%02d or %[1]d-%02[3]d-%02[2]d",
			year, month, day)
	}
	return year, min(month, day), max(month, day), nil
}
