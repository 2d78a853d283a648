// Walks a matrix of 4 MiB twice.
package main

import "fmt"

const rows, columns = 1024, 512

//go:noinline
func sumColumns(cells []int) (sum int) {
	for column := 0; column < columns; column += 16 {
		for row := 0; row < rows; row++ {
			sum += cells[row*columns+column] // the culprit
		}
	}
	return
}

func main() {
	cells := make([]int, rows*columns)
	for at := range cells {
		cells[at] = at
	}
	fmt.Println(sumColumns(cells))
}
